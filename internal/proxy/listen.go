package proxy

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/dccptun/dccptun/internal/socket"
	"github.com/dccptun/dccptun/stack"
	"github.com/dccptun/dccptun/stack/wire"
)

// listener is a stack's listener that lasts as long as an application's socket.
type listener struct {
	*stack.Listener
	token   string
	local   netip.AddrPort
	owner   uint32
	sock    *endpoint
	options socket.Options
	// answered is set once a connection has been accepted.
	answered atomic.Bool

	// turn is held by the one accept that may take a connection. It carries the
	// connection that the holder before could not hand over, if there is one.
	turn chan *stack.Conn
}

func (c *session) listen() error {
	request, err := c.decodeRequest()
	if err != nil {
		return err
	}
	ctx, done := c.untilHangup(c.sock.hungUp)
	defer done()
	config, err := c.listenConfig(ctx, request)
	if err != nil {
		return err
	}
	if request.Check {
		return c.checkPort(&config)
	}
	release, err := c.server.exposePort(&config, request.LocalUDPPort)
	if err != nil {
		return err
	}
	defer release()
	l, err := c.bind(config, &request.Options)
	if err != nil {
		return err
	}
	err = c.reply(socket.ListenReply{
		Result: socket.Result{OK: true}, Local: wire.Addr{AddrPort: l.local}.String(), Listener: l.token,
	}, nil)
	if err == nil {
		l.keepInviting(ctx, request.InviteInterval.Duration())
		<-ctx.Done()
	}
	c.server.binding.Lock()
	c.server.unbind(l)
	c.server.binding.Unlock()
	if orphan := <-l.turn; orphan != nil {
		orphan.Abort()
	}
	l.turn <- nil
	return err
}

// keepInviting repeats the DCCP-Listens until a client has come or ctx ends.
func (l *listener) keepInviting(ctx context.Context, interval time.Duration) {
	for ticks := time.Tick(interval); ticks != nil; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		if l.Info().Pending > 0 || l.answered.Load() {
			return
		}
		l.Invite()
	}
}

func (c *session) listenConfig(ctx context.Context, r *socket.Request) (config stack.ListenConfig, err error) {
	ctx, cancel := context.WithTimeout(ctx, defaultTimeout)
	defer cancel()
	s := c.server
	config = stack.ListenConfig{Backlog: r.Backlog, IPv6Only: r.IPv6Only, NoInvitation: r.NoInvitation || s.config.NoInvitation}
	for _, service := range r.Services {
		if code := wire.ServiceCode(service); !slices.Contains(config.Services, code) {
			config.Services = append(config.Services, code)
		}
	}
	if len(config.Services) == 0 {
		config.Services = []wire.ServiceCode{0}
	}
	if config.Options, err = stackOptions(&r.Options); err != nil {
		return config, err
	}
	if config.Encaps, err = parseEncaps(r.Encap); err != nil && !errors.Is(err, errAuto) {
		return config, err
	}
	config.Local, err = s.resolveLocal(ctx, "address", r.Address, config.Services[0].DefaultPort())
	if err = first(err, c.checkBind(config.Local, r.LocalUDPPort)); err != nil {
		return config, err
	}
	if r.InviteInterval != 0 && (r.InviteInterval < 1 || r.InviteInterval > socket.MaxSeconds || r.From == "") {
		return config, socket.Errorf(socket.BadRequest, "invite_interval needs from, and must be between a second and a year")
	}
	switch {
	case r.From == "" && (r.LocalUDPPort != 0 || r.Check):
		return config, nil
	case r.From == "":
		return config, s.checkReachable(config.Encaps)
	}
	peers, err := s.resolvePeer(ctx, "from", r.From, 0, config.Local.Addr())
	if err != nil {
		return config, err
	}
	config.From = peers[0]
	return config, s.addressInvitation(&config, r)
}

func (s *Server) udpPortOf(encap wire.Encap) uint16 {
	if encap == wire.EncapNAT {
		return s.config.NATPort
	}
	return s.config.UDPPort
}

// isOpen reports whether a client can reach the daemon this way uninvited.
func (s *Server) isOpen(encap wire.Encap) bool {
	if encap == wire.EncapRaw {
		return !s.config.NoTUN
	}
	return s.udpPortOf(encap) != 0
}

// checkReachable refuses a listener restricted to ways that no client can use.
func (s *Server) checkReachable(encaps []wire.Encap) error {
	switch {
	case len(encaps) == 0 || slices.ContainsFunc(encaps, s.isOpen):
		return nil
	case encaps[0] == wire.EncapRaw:
		return stack.ErrNoLink
	}
	return socket.Errorf(socket.EncapUnavailable, "the daemon has no port open for encap %[1]v; start it with --%[1]v PORT", encaps[0])
}

// addressInvitation chooses the encapsulation and the UDP ports of a DCCP-Listen.
func (s *Server) addressInvitation(config *stack.ListenConfig, r *socket.Request) error {
	if len(config.Encaps) == 0 {
		switch {
		case !s.config.NoTUN && r.UDPPort == 0 && r.LocalUDPPort == 0:
			config.Encaps = []wire.Encap{wire.EncapRaw}
		case s.config.UDPPort == 0 && s.config.NATPort != 0:
			config.Encaps = []wire.Encap{wire.EncapNAT}
		default:
			config.Encaps = []wire.Encap{wire.EncapUDP}
		}
		for _, other := range []wire.Encap{wire.EncapRaw, wire.EncapUDP, wire.EncapNAT} {
			if other != config.Encaps[0] && s.isOpen(other) {
				config.Encaps = append(config.Encaps, other)
			}
		}
	}
	encap := config.Encaps[0]
	if encap == wire.EncapNAT && r.UDPPort == 0 && !config.NoInvitation {
		return errNeedUDPPort
	}
	if encap != wire.EncapRaw {
		config.RemoteUDPPort, config.LocalUDPPort = r.UDPPort, cmp.Or(r.LocalUDPPort, s.udpPortOf(encap))
	}
	return nil
}

func (c *session) bind(config stack.ListenConfig, options *socket.Options) (*listener, error) {
	s := c.server
	s.binding.Lock()
	defer s.binding.Unlock()
	s.unbindAbandoned(config.Local.Port())
	if !c.user.privileged && c.shadowsAnother(&config) {
		return nil, socket.Errorf(socket.AddressInUse, "another user listens on port %d for that Service Code; "+
			"use another port or code", config.Local.Port())
	}
	opened, err := s.config.Stack.Listen(config)
	if err != nil {
		return nil, err
	}
	l := &listener{
		Listener: opened, token: rand.Text(), local: opened.Info().Local,
		owner: c.user.id, sock: c.sock, options: *options, turn: make(chan *stack.Conn, 1),
	}
	l.turn <- nil
	s.listeners[l.token] = l
	return l, nil
}

// unbindAbandoned keeps a program that closes a listener and then uses its port
// from racing with us. The caller holds binding.
func (s *Server) unbindAbandoned(port uint16) {
	for _, l := range s.listeners {
		if l.local.Port() == port && l.sock.hungUp() {
			s.unbind(l)
		}
	}
}

func (s *Server) unbind(l *listener) {
	if s.listeners[l.token] != nil {
		delete(s.listeners, l.token)
		_ = l.Close()
	}
}

// shadowsAnother reports whether a listener would share clients with one that is
// not this user's. The stack allows that, and lets the more specific one win.
func (c *session) shadowsAnother(config *stack.ListenConfig) bool {
	overlaps := func(other stack.ListenerInfo) bool {
		apart := !shareAnAddress(config, &other) || config.From.IsValid() && other.From.IsValid() && config.From != other.From
		return config.Local.Port() == other.Local.Port() && !apart &&
			slices.ContainsFunc(other.Services, func(code wire.ServiceCode) bool { return slices.Contains(config.Services, code) })
	}
	others := 0
	for _, info := range c.server.config.Stack.Listeners() {
		if overlaps(info) {
			others++
		}
	}
	for _, l := range c.server.listeners {
		if l.owner == c.user.id && overlaps(l.Info()) {
			others--
		}
	}
	return others > 0
}

var errNoListener = socket.Errorf(socket.NoListener, "no such listener; give the token from listen's reply, "+
	"and keep the Unix connection that made it open")

func (c *session) accept() error {
	request, err := c.decodeRequest()
	if err != nil {
		return err
	}
	c.server.binding.Lock()
	l := c.server.listeners[request.Listener]
	c.server.binding.Unlock()
	switch {
	case l == nil:
		return errNoListener
	case !c.maySee(l.owner):
		return socket.Errorf(socket.PermissionDenied, "that listener is another user's; accept as the user who opened it")
	}
	conn, err := c.awaitConn(l, request.Timeout)
	if err != nil {
		return err
	}
	if err = c.handOver(conn, request, &l.options, func() bool { return false }); err == nil {
		conn = nil
	}
	l.turn <- conn
	return err
}

// awaitConn returns a connection with the listener's turn held, or an error.
func (c *session) awaitConn(l *listener, timeout socket.Seconds) (conn *stack.Conn, err error) {
	ctx, done := c.untilHangup(c.sock.hungUp)
	defer done()
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, timeout.Duration(),
			socket.Errorf(socket.Timeout, "no client came within %v; accept again to go on waiting", timeout.Duration()))
		defer cancel()
	}
	select {
	case conn = <-l.turn:
	case <-ctx.Done():
		return nil, whyEnded(ctx)
	}
	if conn == nil {
		conn, err = l.Accept(ctx)
	}
	if err == nil {
		l.answered.Store(true)
		return conn, nil
	}
	l.turn <- nil
	switch {
	case ctx.Err() != nil:
		return nil, whyEnded(ctx)
	case errors.Is(err, net.ErrClosed):
		return nil, errNoListener
	}
	return nil, err
}
