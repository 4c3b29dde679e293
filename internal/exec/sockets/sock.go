package sockets

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/exec/seccomp"
	"github.com/dccptun/dccptun/internal/socket"
)

const (
	// unconnectedSize is the largest datagram that Linux reports without a route.
	unconnectedSize = 536
	// maxSignalDelay is how long a signal may wait behind accept or connect.
	maxSignalDelay = 32 * time.Millisecond
)

type state uint8

const (
	fresh state = iota
	listening
	connecting
	connected
	// finished follows a connection that closed cleanly, and broken all else.
	finished
	broken
)

// sock is one DCCP socket, whichever descriptors and processes it has.
type sock struct {
	table  *Table
	family int
	inode  uint64
	far    farEnd
	// buffer is the size of send buffer that the plug was made for.
	buffer      int
	maxDatagram atomic.Int64
	// released is set once the socket holds nothing but memory.
	released atomic.Bool

	mu      sync.Mutex // guards the rest
	state   state
	changed chan struct{} // closed at the next change; nil if nobody waits
	// pending is SO_ERROR.
	pending       unix.Errno
	options       options
	binding       *binding
	local, remote netip.AddrPort
	// cancel ends the requests that wait for the daemon.
	cancel  context.CancelFunc
	session *socket.Session

	connection
	*listener
}

// socket is socket(2), for a family and type that the filter has checked.
func (t *Table) socket(c *seccomp.Call) error {
	switch protocol := c.Int(2); {
	case protocol < 0 || protocol > unix.IPPROTO_MPTCP:
		return unix.EINVAL
	case protocol != 0 && protocol != unix.IPPROTO_DCCP:
		return unix.EPROTONOSUPPORT
	}
	o, err := defaultOptions(c.Int(0), &t.config.Connect)
	if err != nil {
		return err
	}
	s, near, err := t.newFresh(c.Int(0), o)
	if err != nil {
		return err
	}
	// No call on the socket may go ahead while our copy would hide its closing.
	s.mu.Lock()
	defer s.mu.Unlock()
	defer unix.Close(near)
	return t.give(c, near, c.Int(0), c.Int(1))
}

// newSock returns a socket and its near end, which the caller must close.
func (t *Table) newSock(family int, ends ends) (s *sock, near int, err error) {
	s = &sock{table: t, family: family}
	if near, s.inode, s.far, err = ends.open(); err != nil {
		return nil, 0, err
	}
	s.maxDatagram.Store(unconnectedSize)
	if err := t.add(s, near); err != nil {
		return nil, 0, errors.Join(err, unix.Close(near), s.far.Close())
	}
	return s, near, nil
}

// newFresh is newSock for a socket that may yet listen or connect. It is plugged
// now, as we will not have its near end then.
func (t *Table) newFresh(family int, o options) (*sock, int, error) {
	s, near, err := t.newSock(family, socketPair)
	if err != nil {
		return nil, 0, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.options = o
	if s.buffer, err = plug(near); err == nil {
		s.applyOptions(near)
		err = s.watchHangup(unix.EPOLL_CTL_ADD)
	}
	if err != nil {
		s.release(broken, 0)
		return nil, 0, errors.Join(err, unix.Close(near))
	}
	return s, near, nil
}

func (s *sock) watchHangup(op int) error {
	// Linux numbers its sockets' inodes with 32 bits.
	event := unix.EpollEvent{Events: unix.EPOLLONESHOT, Fd: int32(s.inode)}
	return s.far.with(func(fd int) error { return unix.EpollCtl(s.table.hangups, op, fd, &event) })
}

// hungUp follows the last close of a socket without a connection.
func (s *sock) hungUp() {
	s.mu.Lock()
	defer s.mu.Unlock()
	// What was written during the handshake is still to be sent.
	if s.state == fresh || s.state == listening || s.state == connecting && s.far.unread() == s.stale {
		s.release(broken, 0)
	}
}

// release gives up all that the socket holds. The program sees the end of file,
// and by then SO_ERROR has the reason.
func (s *sock) release(final state, reason unix.Errno) {
	if s.released.Load() {
		return
	}
	s.endRequests()
	s.table.ports.remove(s.binding)
	_ = s.watchHangup(unix.EPOLL_CTL_DEL) // it may not be watched
	_ = s.far.Close()
	s.pending = reason
	s.enter(final)
	s.released.Store(true)
}

func (s *sock) endRequests() {
	if s.cancel != nil {
		s.cancel()
	}
	if s.session != nil {
		hangUp(s.session)
	}
	s.cancel, s.session = nil, nil
	s.wake()
}

// renew puts a fresh socket, with the same options and address, in the place of
// the call's descriptor. A pair that has seen its end cannot be used again.
func (s *sock) renew(c *seccomp.Call) error {
	s.release(broken, 0)
	next, near, err := s.table.newFresh(s.family, s.options.clone())
	if err != nil {
		return err
	}
	defer unix.Close(near)
	next.mu.Lock()
	defer next.mu.Unlock()
	if s.binding != nil {
		_ = next.claim(s.binding.address) // if the port has been taken since, the socket goes unbound
	}
	return s.giveWayTo(c, near)
}

// giveWayTo puts another near end on the call's descriptor, with the same flags.
func (s *sock) giveWayTo(c *seccomp.Call, near int) error {
	flags, err := c.FileFlags(c.Int(0))
	if inode, _ := c.Inode(c.Int(0)); err != nil || inode != s.inode {
		return unix.EBADF // another thread has closed it
	}
	if err := unix.SetNonblock(near, flags&unix.O_NONBLOCK != 0); err != nil {
		return err
	}
	return c.PutFile(near, c.Int(0), flags&unix.O_CLOEXEC != 0)
}

func (s *sock) enter(next state) {
	s.state = next
	s.wake()
}

func (s *sock) wake() {
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

// nextChange is closed at the next change. Take it before letting go of the lock.
func (s *sock) nextChange() <-chan struct{} {
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	return s.changed
}

// awaitChange lets go of the lock until the next change.
func (s *sock) awaitChange() {
	changed := s.nextChange()
	s.mu.Unlock()
	<-changed
	s.mu.Lock()
}

// await is the blocking part of a call: it lets go of the lock until done. It
// fails as Linux does for a signal, and with EAGAIN after a timeout other than 0.
func (s *sock) await(c *seccomp.Call, timeout time.Duration, done func() bool) error {
	start := time.Now()
	for pause := time.Millisecond; !done(); pause = min(2*pause, maxSignalDelay) {
		signalled := pause > time.Millisecond && c.Signalled()
		left := timeout - time.Since(start)
		switch {
		case !c.Valid():
			return unix.ESRCH
		case signalled && timeout > 0:
			return unix.EINTR // signal(7): never restarted
		case signalled:
			return seccomp.Restart
		case timeout == 0:
			left = pause
		case left <= 0:
			return unix.EAGAIN
		}
		changed := s.nextChange()
		s.mu.Unlock()
		select {
		case <-changed:
		case <-time.After(min(pause, left)):
		}
		s.mu.Lock()
	}
	return nil
}

// awaitIfBlocking is await, or else EAGAIN at once if the descriptor does not block.
func (s *sock) awaitIfBlocking(c *seccomp.Call, timeout time.Duration, done func() bool) error {
	if done() {
		return nil
	}
	flags, err := c.FileFlags(c.Int(0))
	if err != nil {
		return unix.EBADF // another thread has closed it
	} else if flags&unix.O_NONBLOCK != 0 {
		return unix.EAGAIN
	}
	return s.await(c, timeout, done)
}

// takePending returns SO_ERROR and clears it.
func (s *sock) takePending() (errno unix.Errno) {
	errno, s.pending = s.pending, 0
	return errno
}

func (s *sock) shutdown(c *seccomp.Call) error {
	switch how := c.Int(1); {
	case how < unix.SHUT_RD || how > unix.SHUT_RDWR:
		return unix.EINVAL
	case s.state == connected || s.state == finished:
		return errContinue
	case s.state == listening && how == unix.SHUT_WR:
		return nil
	case s.state == listening || s.state == connecting:
		return s.renew(c)
	}
	return unix.ENOTCONN
}
