package sockets

import (
	"context"
	"errors"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/exec/seccomp"
	"github.com/dccptun/dccptun/internal/socket"
)

// maxBacklog is Linux's default for net.core.somaxconn.
const maxBacklog = 4096

// listener is what a socket has once it listens. For each connection in the
// queue, one message waits on the near end, which so polls as readable.
type listener struct {
	backlog int
	queue   []arrival
	// lost is set if the daemon has gone.
	lost bool
}

func (s *sock) listen(c *seccomp.Call) error {
	backlog := int(min(uint32(c.Args[1]), maxBacklog))
	switch {
	case s.state == listening:
		s.backlog = backlog
		s.wake()
		return nil
	case s.state != fresh:
		return unix.EINVAL
	}
	if s.binding == nil {
		anywhere := netip.IPv4Unspecified()
		if s.family == unix.AF_INET6 {
			anywhere = netip.IPv6Unspecified()
		}
		if err := s.bindTo(netip.AddrPortFrom(anywhere, 0)); err != nil {
			return err
		}
	}
	if errors.Is(s.withNearEnd(c, func(int) {}), seccomp.ErrNoAccess) {
		return s.listenOnPipe(c, backlog)
	}
	return s.startListening(backlog)
}

func (s *sock) startListening(backlog int) error {
	if err := s.table.ports.add(s.binding, true); err != nil {
		return err
	}
	s.listener = &listener{backlog: backlog}
	if err := s.openListener(); err != nil {
		s.listener = nil
		_ = s.table.ports.add(s.binding, false) // it was there before
		return err
	}
	s.enter(listening)
	return nil
}

// listenOnPipe is for containers that forbid pidfd_getfd(2), as Docker's do. We
// could then not take a message back from a socket, but can from a pipe.
func (s *sock) listenOnPipe(c *seccomp.Call, backlog int) error {
	next, near, err := s.table.newSock(s.family, pipe)
	if err != nil {
		return err
	}
	defer unix.Close(near)
	next.mu.Lock()
	defer next.mu.Unlock()
	next.options = s.options.clone()
	s.table.ports.remove(s.binding)
	if err = errors.Join(next.watchHangup(unix.EPOLL_CTL_ADD), next.claim(s.local)); err == nil {
		err = next.startListening(backlog)
	}
	if err == nil {
		err = s.giveWayTo(c, near)
	}
	if err != nil {
		next.release(broken, 0)
		_ = s.table.ports.add(s.binding, false) // it was there before
		return err
	}
	s.release(broken, 0)
	return nil
}

// openListener has the daemon listen, in place of any listener that we had there.
func (s *sock) openListener() error {
	s.endRequests()
	s.table.closeAbandoned(s.local.Port())
	request := s.options.request(s.table.config.Listen)
	request.Op, request.Address, request.Backlog = socket.OpListen, s.local.String(), s.backlog+1
	request.IPv6Only = s.options.ipv6Only
	var reply socket.ListenReply
	session, err := s.table.askPromptly(&request, &reply)
	if errors.Is(err, unix.EADDRINUSE) && request.LocalUDPPort != 0 { // bind has seen to the DCCP port
		s.table.warn(socket.AddressInUse, "cannot listen with UDP port %d: %v; choose another with --udp-port, "+
			"or have one daemon serve all programs", request.LocalUDPPort, err)
	}
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.Background())
	s.session, s.cancel = session, cancel
	s.table.ports.setSession(s.binding, session)
	s.table.begin(func() { s.fetchConnections(ctx, &request, reply.Listener) })
	return nil
}
