package sockets

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/exec/seccomp"
	"github.com/dccptun/dccptun/internal/socket"
)

const (
	// maxQueue is how many connections we fetch ahead of accept. The rest of the
	// backlog waits in the daemon.
	maxQueue = 64
	// retryPause follows a shortage of descriptors, here or in the daemon.
	retryPause = 100 * time.Millisecond
)

// arrival is a connection whose near end has yet to be given to the program.
type arrival struct {
	*sock
	near int
}

// fetchConnections keeps the queue filled until ctx ends or the daemon does.
func (s *sock) fetchConnections(ctx context.Context, listen *socket.Request, token string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for ctx.Err() == nil {
		if len(s.queue) >= min(s.backlog+1, maxQueue) {
			s.awaitChange()
			continue
		}
		s.mu.Unlock()
		next, err := s.table.fetch(ctx, s.family, token)
		short := isShortage(err)
		if short {
			s.table.warn(socket.Limit, "cannot take a connection: %v", err)
			time.Sleep(retryPause)
		}
		s.mu.Lock()
		switch {
		case err == nil:
			next.inherit(&s.options, listen)
			s.queue = append(s.queue, next)
			s.far.ring()
			s.wake()
		case short, ctx.Err() != nil:
		case s.far.alone():
			s.release(broken, 0)
		default:
			s.table.warn(socket.DaemonStopped, "the listener on %v has ended: %v", s.local, err)
			s.release(broken, unix.ECONNRESET)
			s.lost = true
		}
	}
	if s.state != listening {
		s.abandonQueue()
	}
}

// fetch waits for a client.
func (t *Table) fetch(ctx context.Context, family int, token string) (arrival, error) {
	s, near, err := t.newSock(family, socketPair)
	if err != nil {
		return arrival{}, err
	}
	var reply socket.ConnReply
	// Paused, so that one which is on its way when the listener closes is reset too.
	session, err := t.ask(ctx, &socket.Request{Op: socket.OpAccept, Listener: token, FD: true, Paused: true}, s.far, &reply)
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		s.release(broken, 0)
		return arrival{}, errors.Join(err, unix.Close(near))
	}
	s.accepted, s.reported, s.options.services = true, true, []socket.Service{socket.Service(reply.Service)}
	s.establish(session, &reply)
	return arrival{s, near}, nil
}

func (a arrival) inherit(o *options, listen *socket.Request) {
	a.mu.Lock()
	defer a.mu.Unlock()
	chosen := a.options.services
	a.options = o.clone()
	a.options.services = chosen
	a.applyOptions(a.near)
	a.start(listen)
}

// abandonQueue resets the connections that were not accepted.
func (s *sock) abandonQueue() {
	for _, a := range s.queue {
		a.reset()
	}
	s.queue = nil
}

// reset leaves the near end open until the daemon has acted, lest it see a plain close first.
func (a arrival) reset() {
	a.table.begin(func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		_ = a.abort() // a daemon that is stuck has it to read later
		_ = unix.Close(a.near)
	})
}

func (s *sock) accept(c *seccomp.Call) error {
	flags := 0
	if c.Number == unix.SYS_ACCEPT4 {
		flags = c.Int(3)
	}
	if flags&^socketFlags != 0 {
		return unix.EINVAL
	}
	err := s.awaitIfBlocking(c, s.options.receiveTimeout, func() bool { return s.state != listening || len(s.queue) > 0 })
	switch {
	case err != nil:
		return err
	case s.listener != nil && s.lost:
		return unix.ECONNRESET
	case s.state != listening:
		return unix.EINVAL
	}
	// The message goes first, or the program could poll before it had gone.
	if err := s.takeMessageBack(c); err != nil {
		return err
	}
	next := s.queue[0]
	if c.Args[1] != 0 {
		err = s.writeAddress(c, next.remote)
	}
	if err == nil {
		err = s.table.give(c, next.near, s.family, flags)
	}
	// As in Linux, a bad argument costs the connection, and a lack of descriptors does not.
	if !errors.Is(err, errAnswered) && !errors.Is(err, unix.EFAULT) && !errors.Is(err, unix.EINVAL) {
		s.far.ring()
		return err
	}
	_ = unix.Close(next.near)
	s.queue[0], s.queue = arrival{}, s.queue[1:]
	s.wake()
	return err
}

// takeMessageBack undoes one ring, unless the program has read the message.
func (s *sock) takeMessageBack(c *seccomp.Call) error {
	if s.far.ends == socketPair {
		return s.withNearEnd(c, func(near int) { _, _, _ = unix.Recvfrom(near, nil, unix.MSG_DONTWAIT) })
	}
	return s.far.with(func(far int) error {
		reader, err := unix.Open(fmt.Sprint("/proc/self/fd/", far), unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		_, _ = unix.Read(reader, make([]byte, 1))
		return unix.Close(reader)
	})
}

// withNearEnd borrows the call's descriptor. To keep it would hide its closing.
func (s *sock) withNearEnd(c *seccomp.Call, do func(near int)) error {
	near, err := c.Borrow(c.Int(0))
	if err != nil {
		return err
	}
	defer unix.Close(near)
	var stat unix.Stat_t
	if unix.Fstat(near, &stat) != nil || stat.Ino != s.inode {
		return unix.EBADF // another thread has closed it
	}
	do(near)
	return nil
}
