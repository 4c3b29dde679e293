package socket

// DefaultPaths lists the places that [ListenPath] tries when none is named.
func DefaultPaths() []string {
	p := defaultPlaces()
	return append([]string{p.system}, p.user...)
}
