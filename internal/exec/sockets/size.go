package sockets

import (
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/exec/seccomp"
)

// maxVectors is Linux's IOV_MAX.
const maxVectors = 1024

// checkSize gives EMSGSIZE for a write that the daemon would refuse. It leaves
// every other write, and every other fault, to the kernel.
func (s *sock) checkSize(c *seccomp.Call) error {
	size := c.Args[2]
	switch c.Number {
	case unix.SYS_WRITEV:
		size = vectorsSize(c, c.Args[1], c.Args[2])
	case unix.SYS_SENDMSG:
		header, err := c.Read(c.Args[1], unix.SizeofMsghdr)
		if err != nil {
			return errContinue
		}
		var m unix.Msghdr
		size = vectorsSize(c, native.Uint64(header[unsafe.Offsetof(m.Iov):]), native.Uint64(header[unsafe.Offsetof(m.Iovlen):]))
	}
	if size > uint64(s.maxDatagram.Load()) {
		return unix.EMSGSIZE
	}
	return errContinue
}

// vectorsSize is 0 for vectors that the kernel will refuse.
func vectorsSize(c *seccomp.Call, address, count uint64) (size uint64) {
	if count > maxVectors {
		return 0
	}
	vectors, _ := c.Read(address, int(count)*unix.SizeofIovec)
	for ; len(vectors) > 0; vectors = vectors[unix.SizeofIovec:] {
		size += native.Uint64(vectors[unsafe.Offsetof(unix.Iovec{}.Len):])
	}
	return size
}

// nextDatagramSize is FIONREAD, for which a Unix socket adds up all its messages.
func (s *sock) nextDatagramSize(c *seccomp.Call) error {
	if s.state == listening {
		return unix.ENOTCONN
	}
	size := 0
	err := s.withNearEnd(c, func(near int) {
		n, _, _ := unix.Recvfrom(near, nil, unix.MSG_DONTWAIT|unix.MSG_PEEK|unix.MSG_TRUNC)
		size = max(n, 0)
	})
	if err != nil {
		return errContinue
	}
	return c.Write(c.Args[2], intBytes(size))
}
