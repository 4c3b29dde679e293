package proxy

import "golang.org/x/sys/unix"

// spareDescriptor keeps a place in the table of descriptors, so that when the
// rest is full a client can still be accepted and told so.
type spareDescriptor struct {
	fd   int
	held bool
}

// hold reports whether the place is ours.
func (s *spareDescriptor) hold() bool {
	if !s.held {
		fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
		s.fd, s.held = fd, err == nil
	}
	return s.held
}

func (s *spareDescriptor) release() {
	if s.held {
		_ = unix.Close(s.fd)
		s.held = false
	}
}
