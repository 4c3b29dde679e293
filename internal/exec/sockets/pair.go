package sockets

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// farEnd is our end of a socket's pair. It stays out of Go's poller, which every
// datagram would wake. Its methods never block, and do nothing once it is closed.
type farEnd struct {
	*os.File
	ends ends
}

// ends is what joins the program to us.
type ends bool

const (
	socketPair ends = false
	// pipe is for a listener whose near end we cannot borrow: see [sock.listenOnPipe].
	pipe ends = true
)

// open also returns the inode of the near end, by which we know the socket.
func (e ends) open() (near int, inode uint64, far farEnd, err error) {
	var fds [2]int
	if e == pipe {
		err = unix.Pipe2(fds[:], unix.O_CLOEXEC)
	} else {
		fds, err = unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	}
	if err != nil {
		return 0, 0, far, err
	}
	var stat unix.Stat_t
	if err := unix.Fstat(fds[0], &stat); err != nil {
		return 0, 0, far, errors.Join(err, unix.Close(fds[0]), unix.Close(fds[1]))
	}
	return fds[0], stat.Ino, farEnd{os.NewFile(uintptr(fds[1]), "dccp"), e}, nil
}

// zeros is the largest message of a plug.
var zeros [32 << 10]byte

// plug makes a near end poll as not writable, which Linux does while more than a
// quarter of its buffer is unread. It returns the size of the buffer.
func plug(near int) (size int, err error) {
	size, err = unix.GetsockoptInt(near, unix.SOL_SOCKET, unix.SO_SNDBUF)
	for left := size/4 + 1; left > 0 && err == nil; left -= len(zeros) {
		err = unix.Send(near, zeros[:min(left, len(zeros))], unix.MSG_DONTWAIT)
	}
	return size, err
}

func (f farEnd) with(do func(fd int) error) error {
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	if controlErr := raw.Control(func(fd uintptr) { err = do(int(fd)) }); controlErr != nil {
		return controlErr
	}
	return err
}

// unread counts the bytes written to the near end, the plug included.
func (f farEnd) unread() (n int) {
	_ = f.with(func(fd int) (err error) {
		n, err = unix.IoctlGetInt(fd, unix.SIOCINQ)
		return err
	})
	return n
}

// discard drops the messages that hold the first size bytes.
func (f farEnd) discard(size int) {
	_ = f.with(func(fd int) error {
		for size > 0 {
			n, _, err := unix.Recvfrom(fd, nil, unix.MSG_DONTWAIT|unix.MSG_TRUNC)
			if err != nil {
				return err
			}
			size -= n
		}
		return nil
	})
}

// ring makes the near end readable, for one more message.
func (f farEnd) ring() {
	if f.ends == pipe {
		_, _ = f.Write(zeros[:1]) // a pipe has room for a whole queue
		return
	}
	_ = f.with(func(fd int) error { return unix.Send(fd, zeros[:1], unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL) })
}

// alone reports whether the near end has been closed, or this one.
func (f farEnd) alone() bool {
	poll := []unix.PollFd{{}}
	err := f.with(func(fd int) error {
		for poll[0].Fd = int32(fd); ; {
			if _, err := unix.Poll(poll, 0); !errors.Is(err, unix.EINTR) {
				return nil
			}
		}
	})
	return err != nil || poll[0].Revents&(unix.POLLHUP|unix.POLLERR) != 0
}
