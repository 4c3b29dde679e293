package proxy

import (
	"errors"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/socket"
)

// endpoint is our end of a Unix socket. It is an os.File because, unlike a
// net.Conn, that reports an interrupted wait without allocating.
type endpoint struct {
	*os.File
	raw syscall.RawConn
}

func newEndpoint(file *os.File) *endpoint {
	raw, _ := file.SyscallConn() // fails only for a nil file
	return &endpoint{File: file, raw: raw}
}

// newPair makes the two ends for descriptor mode. The application's blocks.
func newPair() (ours *endpoint, theirs *os.File, err error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, err
	}
	if ours, err = adoptMessages(fds[0]); err != nil {
		return nil, nil, errors.Join(err, unix.Close(fds[1]))
	}
	return ours, os.NewFile(uintptr(fds[1]), "dccp"), nil
}

// adoptMessages makes fd our end for descriptor mode, or closes it.
func adoptMessages(fd int) (*endpoint, error) {
	kind, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TYPE)
	peer, _ := unix.Getpeername(fd)
	if _, isUnix := peer.(*unix.SockaddrUnix); !isUnix || kind != unix.SOCK_SEQPACKET {
		_ = unix.Close(fd)
		return nil, socket.Errorf(socket.BadRequest, "the descriptor sent with the request must be one end of "+
			"socketpair(AF_UNIX, SOCK_SEQPACKET); send none to have the daemon make the pair")
	}
	// A timestamp tells an empty message from the end of file, and how long a
	// message has waited.
	err := errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1), unix.SetNonblock(fd, true))
	if err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return newEndpoint(os.NewFile(uintptr(fd), "dccp")), nil
}

// hungUp reports whether the application has closed its end, rather than only
// finished writing.
func (e *endpoint) hungUp() bool {
	poll := []unix.PollFd{{}}
	err := e.raw.Control(func(fd uintptr) {
		poll[0].Fd = int32(fd)
		for {
			if _, err := unix.Poll(poll, 0); !errors.Is(err, unix.EINTR) {
				return
			}
		}
	})
	return err != nil || poll[0].Revents&unix.POLLHUP != 0
}

// unread returns how many bytes the application has written that we have not read.
func (e *endpoint) unread() (n int) {
	_ = e.raw.Control(func(fd uintptr) { n, _ = unix.IoctlGetInt(int(fd), unix.SIOCINQ) })
	return n
}

// stopReading makes the application's writes fail. Those already made can still be read.
func (e *endpoint) stopReading() {
	_ = e.raw.Control(func(fd uintptr) { _ = unix.Shutdown(int(fd), unix.SHUT_RD) })
}

// interrupt ends a wait for input, and every later one until resume.
func (e *endpoint) interrupt() { _ = e.SetReadDeadline(socket.LongAgo) }

func (e *endpoint) resume() { _ = e.SetReadDeadline(time.Time{}) }

// maxMessages is how many messages one system call moves.
const maxMessages = 64

// messages is the argument of recvmmsg and sendmmsg.
type messages struct {
	headers [maxMessages]struct {
		unix.Msghdr
		size uint32
	}
	vectors [maxMessages]unix.Iovec
	// A stamp leaves no room for descriptors, so the kernel closes any that come.
	stamps [maxMessages]struct {
		unix.Cmsghdr
		sent unix.Timespec
	}
}

func (m *messages) set(i int, data []byte) {
	m.vectors[i].Base = unsafe.SliceData(data)
	m.vectors[i].SetLen(len(data))
	m.headers[i].Msghdr = unix.Msghdr{Iov: &m.vectors[i], Iovlen: 1}
}

func (m *messages) wantStamp(i int) {
	m.headers[i].Control = (*byte)(unsafe.Pointer(&m.stamps[i]))
	m.headers[i].SetControllen(int(unsafe.Sizeof(m.stamps[i])))
}

// transfer makes the system call trap on the first count messages. It never
// blocks, so it need not tell the scheduler, which would wake another thread.
func (m *messages) transfer(trap, fd uintptr, count, flags int) (int, syscall.Errno) {
	for {
		n, _, errno := unix.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(&m.headers)), uintptr(count),
			uintptr(flags|unix.MSG_DONTWAIT), 0, 0)
		switch {
		case errno == 0:
			return int(n), 0
		// ECONNRESET says, once, that the application closed without reading
		// everything. What it wrote is still there.
		case errno != unix.EINTR && errno != unix.ECONNRESET:
			return 0, errno
		}
	}
}
