package proxy

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/dccptun/dccptun/internal/socket"
	"github.com/dccptun/dccptun/stack"
	"github.com/dccptun/dccptun/stack/wire"
)

const (
	// defaultTimeout leaves time for four Requests.
	defaultTimeout = 10 * time.Second
	// headStart is each attempt's lead over the next (RFC 8305 §5). It spares a
	// server two connections where the first way works.
	headStart = 250 * time.Millisecond
	// afterReset is how long the other attempts may take once a host has refused one.
	afterReset = 2 * time.Second
)

func (c *session) connect() error {
	request, err := c.decodeRequest()
	if err != nil {
		return err
	}
	// A client may write its request and its datagrams, and leave.
	stillWanted := func() bool { return !request.Paused && c.hasWritten() }
	ctx, done := c.untilHangup(func() bool { return c.sock.hungUp() && !stillWanted() })
	conn, err := c.dial(ctx, request)
	if err != nil && ctx.Err() != nil {
		err = whyEnded(ctx)
	}
	done()
	if err != nil {
		return err
	}
	if err = c.handOver(conn, request, &request.Options, stillWanted); err != nil {
		conn.Abort()
	}
	return err
}

// hasWritten reports whether datagrams came, or may come, without regard to the reply.
func (c *session) hasWritten() bool {
	return len(c.rest) > 0 || c.sock.unread() > 0 || c.attached != nil && (c.attached.unread() > 0 || !c.attached.hungUp())
}

func (c *session) dial(ctx context.Context, r *socket.Request) (*stack.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(r.Timeout.Duration(), defaultTimeout))
	defer cancel()
	s := c.server
	options, optionsErr := stackOptions(&r.Options)
	encaps, encapErr := s.dialEncaps(r)
	if err := first(optionsErr, encapErr); err != nil {
		return nil, err
	}
	config := stack.DialConfig{IgnoreInvitation: r.IgnoreInvitation || s.config.IgnoreInvitation, Options: options}
	if len(r.Services) > 1 {
		return nil, socket.Errorf(socket.BadRequest, `connect takes one Service Code; give it as "service"`)
	} else if len(r.Services) == 1 {
		config.Service = wire.ServiceCode(r.Services[0])
	}
	local, err := s.resolveLocal(ctx, "bind", r.Bind, 0)
	if err = first(err, c.checkBind(local, r.LocalUDPPort)); err != nil {
		return nil, err
	}
	peers, err := s.resolvePeer(ctx, "address", r.Address, config.Service.DefaultPort(), local.Addr())
	if err != nil {
		return nil, err
	}
	if config.Local = local; local.Addr().IsUnspecified() {
		config.Local = netip.AddrPortFrom(netip.Addr{}, local.Port())
	}
	s.binding.Lock()
	s.unbindAbandoned(peers[0].Port())
	s.binding.Unlock()
	var attempts []attempt
	for _, peer := range peers {
		for _, encap := range encaps {
			one := config
			one.Remote, one.Encap = peer, encap
			if encap != wire.EncapRaw {
				one.RemoteUDPPort, one.LocalUDPPort = r.UDPPort, r.LocalUDPPort
			}
			attempts = append(attempts, attempt{&one})
		}
	}
	return s.race(ctx, attempts)
}

var errNeedUDPPort = socket.Errorf(socket.BadRequest, "DCCP-NAT has no standard UDP port; give the peer's as udp_port (--udp-port)")

func (s *Server) dialEncaps(r *socket.Request) ([]wire.Encap, error) {
	encaps, err := parseEncaps(r.Encap)
	switch {
	case errors.Is(err, errAuto):
		return []wire.Encap{wire.EncapRaw, wire.EncapUDP}, nil
	case slices.Contains(encaps, wire.EncapNAT) && r.UDPPort == 0:
		return nil, errNeedUDPPort
	case err != nil || len(encaps) > 0:
		return encaps, err
	case s.config.NoTUN || r.UDPPort != 0 || r.LocalUDPPort != 0:
		return []wire.Encap{wire.EncapUDP}, nil
	}
	return []wire.Encap{wire.EncapRaw}, nil
}

type outcome struct {
	attempt
	conn *stack.Conn
	err  error
}

// race starts the attempts in order, each when the one before has failed or had
// its head start. It keeps the first to connect and aborts the rest.
func (s *Server) race(ctx context.Context, attempts []attempt) (*stack.Conn, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	outcomes, running := make(chan outcome), 0
	var best outcome
	for len(attempts) > 0 || running > 0 {
		var next <-chan time.Time
		switch {
		case len(attempts) > 0:
			go func(a attempt) {
				conn, err := s.config.Stack.Dial(ctx, *a.DialConfig)
				outcomes <- outcome{a, conn, err}
			}(attempts[0])
			attempts, running, next = attempts[1:], running+1, time.After(headStart)
		case best.rank() == rankReset:
			next = time.After(afterReset)
		}
		select {
		case got := <-outcomes:
			running--
			if got.beats(best) {
				best, got = got, best
			}
			if got.conn != nil {
				got.conn.Abort()
			}
		case <-next:
			if len(attempts) == 0 && best.rank() == rankReset {
				cancel(nil)
			}
		}
		if best.conn != nil || ctx.Err() != nil {
			attempts = nil
			cancel(nil)
		}
	}
	if best.conn == nil {
		failure := s.explain(best.err, best.attempt)
		if failure.Code == socket.Unreachable {
			failure.Unreachable = obstacle(best.err)
		}
		return nil, failure
	}
	return best.conn, nil
}

func obstacle(err error) socket.Obstacle {
	var kind stack.PathErrorKind
	if icmp, ok := errors.AsType[*stack.UnreachableError](err); ok {
		kind = icmp.Kind
	}
	switch {
	case kind == stack.NetUnreachable, errors.Is(err, syscall.ENETUNREACH):
		return socket.NoNetwork
	case kind == stack.ProtocolUnreachable:
		return socket.NoProtocol
	case kind == stack.PortUnreachable:
		return socket.NoPort
	}
	return socket.NoHost
}

// The ranks of outcomes, by how much each is worth to the user.
const (
	rankNone = iota
	rankNoLink
	rankOther
	rankSilence
	rankReset
	rankConnected
)

// beats prefers, of two like failures, that of UDP: the other's cure is to try UDP.
func (o outcome) beats(other outcome) bool {
	if rank := o.rank(); rank != other.rank() || rank >= rankReset {
		return rank > other.rank()
	}
	return o.Encap > other.Encap
}

func (o outcome) rank() int {
	_, reset := errors.AsType[*stack.ResetError](o.err)
	switch {
	case o.conn != nil:
		return rankConnected
	case o.err == nil:
		return rankNone
	case reset, errors.Is(o.err, stack.ErrNoCommonCCID):
		return rankReset
	case errors.Is(o.err, context.DeadlineExceeded), errors.Is(o.err, stack.ErrTimeout):
		return rankSilence
	case errors.Is(o.err, stack.ErrNoLink):
		return rankNoLink
	}
	return rankOther
}
