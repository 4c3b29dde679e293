package sockets

import (
	"cmp"
	"context"
	"errors"
	"math"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/exec/seccomp"
	"github.com/dccptun/dccptun/internal/socket"
)

// connectTimeout is about how long Linux repeats a Request, in seconds.
const connectTimeout = 180

// connection is what a socket has from connect or accept on.
type connection struct {
	accepted bool
	// begun is set from the start of a handshake until connect has told its
	// outcome, and reported once that was success.
	begun, reported bool
	// waiting counts the calls of connect that block.
	waiting int
	// stale is the size of the plug, and of anything else written before connect.
	stale int

	sendCCID, receiveCCID uint8
	// These are ids of commands, and the latest answer to info.
	lastAsked, lastAnswered uint64
	info                    *socket.ConnInfo
}

func (s *sock) connect(c *seccomp.Call) error {
	a, err := readSockaddr(c)
	switch {
	case err != nil:
		return err
	case len(a) < 2:
		return unix.EINVAL
	case a.is(unix.AF_UNSPEC):
		return s.disconnect(c)
	case s.reported || s.listener != nil:
		return unix.EISCONN
	}
	inProgress := unix.EALREADY
	if !s.begun {
		if err := s.beginHandshake(a); err != nil {
			return err
		}
		inProgress = unix.EINPROGRESS
	}
	s.waiting++
	err = s.awaitIfBlocking(c, s.options.sendTimeout, func() bool { return s.state != connecting })
	s.waiting--
	switch {
	case errors.Is(err, unix.EAGAIN):
		return inProgress
	case err != nil:
		return err
	case s.state == connected || s.state == finished:
		s.begun, s.reported = false, true
		return nil
	}
	s.begun = false
	failure := cmp.Or(s.takePending(), unix.ECONNABORTED)
	if s.state == broken {
		_ = s.renew(c) // without it, further calls fail too
	}
	return failure
}

func (s *sock) disconnect(c *seccomp.Call) error {
	if s.state == fresh {
		return nil
	}
	stuck := s.abort()
	return cmp.Or(s.renew(c), stuck)
}

// abort resets the connection, if there is one, and waits for its end.
func (s *sock) abort() error {
	if err := s.change(socket.Command{AbortOnClose: new(true)}); err != nil || s.state != connected {
		return err
	}
	// Or the daemon would first wait for room to deliver what nobody is going to read.
	_ = s.far.with(func(fd int) error { return unix.Shutdown(fd, unix.SHUT_RDWR) })
	return s.exchange(socket.Command{Op: socket.OpAbort}) // its answer is the end of the connection
}

func (s *sock) beginHandshake(a sockaddr) error {
	peer, err := a.parse(s.family)
	if err != nil {
		return err
	}
	addr := peer.Addr()
	switch {
	case s.state != fresh:
		return unix.EBADF // a copy of a descriptor that was renewed
	case addr == netip.IPv4Unspecified():
		addr = netip.AddrFrom4([4]byte{127, 0, 0, 1})
	case addr == netip.IPv6Unspecified():
		addr = netip.IPv6Loopback()
	}
	switch {
	case addr.IsMulticast(), addr == netip.AddrFrom4([4]byte{255, 255, 255, 255}), addr.Is4() && s.options.ipv6Only:
		return unix.ENETUNREACH
	case peer.Port() == 0:
		return unix.ECONNREFUSED
	}
	request := s.options.request(s.table.config.Connect)
	request.Op, request.Address = socket.OpConnect, netip.AddrPortFrom(addr, peer.Port()).String()
	request.Services, request.FD, request.Paused, request.Timeout = request.Services[:1], true, true, connectTimeout
	if s.binding != nil {
		request.Bind = s.binding.address.String()
	}
	s.table.closeAbandoned(peer.Port())

	ctx, cancel := context.WithCancel(context.Background())
	s.cancel, s.begun, s.pending, s.stale = cancel, true, 0, s.far.unread()
	s.maxDatagram.Store(math.MaxInt64)
	s.enter(connecting)
	s.table.begin(func() { s.handshake(ctx, &request) })
	return nil
}

// handshake goes on whether or not the call of connect does.
func (s *sock) handshake(ctx context.Context, request *socket.Request) {
	var reply socket.ConnReply
	session, err := s.table.ask(ctx, request, s.far, &reply)
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.state != connecting:
		if err == nil {
			_ = session.Close() // which resets a paused connection
		}
	case err == nil:
		_ = s.watchHangup(unix.EPOLL_CTL_DEL)
		s.establish(session, &reply)
		s.far.discard(s.stale)
		s.start(request)
	case s.waiting > 0 && !s.far.alone():
		// Nobody needs to be woken through the pair, so it can serve another try.
		s.endRequests()
		s.pending = s.table.errno(err)
		s.maxDatagram.Store(unconnectedSize)
		s.enter(fresh)
	default:
		s.release(broken, s.table.errno(err))
	}
}

func (s *sock) establish(session *socket.Session, reply *socket.ConnReply) {
	s.session, s.sendCCID, s.receiveCCID = session, reply.SendCCID, reply.ReceiveCCID
	s.local, _ = netip.ParseAddrPort(reply.Local) // the daemon's own words
	s.remote, _ = netip.ParseAddrPort(reply.Remote)
	s.maxDatagram.Store(int64(reply.MaxDatagram))
	s.enter(connected)
	go s.follow(session)
}

// start lets the daemon use the far end, once it has what the request lacked: the
// options that were set since, and those that no request carries.
func (s *sock) start(request *socket.Request) {
	if o := &s.options; o.abortOnClose || o.dscp != request.DSCP || o.daemonQueue() != request.SendQueue {
		s.command(socket.Command{Op: socket.OpSet, AbortOnClose: &o.abortOnClose, DSCP: &o.dscp, SendQueue: new(o.daemonQueue())})
	}
	s.command(socket.Command{Op: socket.OpStart})
}
