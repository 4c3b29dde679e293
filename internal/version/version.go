// Package version says which build of dccptun this is.
package version

import "runtime/debug"

// release is set by a release build, with
// -ldflags "-X github.com/dccptun/dccptun/internal/version.release=v1.2.3".
var release string

// String returns the release, else what the Go tool recorded, else "devel".
func String() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
