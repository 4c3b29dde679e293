package sockets

import (
	"errors"
	"net/netip"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/exec/seccomp"
	"github.com/dccptun/dccptun/internal/socket"
)

// portTries is how often the daemon may offer a port that one of our sockets has.
const portTries = 32

// binding is a socket's claim to a port. The daemon knows only of listeners, so
// the sockets of one table are kept apart here.
type binding struct {
	address         netip.AddrPort
	ipv6Only, reuse bool
	far             farEnd
	// The lock of ports guards these. The session is that of a listener.
	listening bool
	session   *socket.Session
}

func (b *binding) bound() socket.Bound {
	return socket.Bound{Addr: b.address.Addr(), IPv6Only: b.ipv6Only}
}

type ports struct {
	mu     sync.Mutex
	byPort map[uint16][]*binding
}

// add enters b, unless it clashes with another. SO_REUSEADDR on both lets
// sockets share a port until one listens.
func (p *ports) add(b *binding, listening bool) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	port := b.address.Port()
	for _, other := range p.byPort[port] {
		shared := b.reuse && other.reuse && !other.listening
		if other != b && !shared && socket.Overlap(b.bound(), other.bound()) && !other.far.alone() {
			return unix.EADDRINUSE
		}
	}
	if p.byPort == nil {
		p.byPort = map[uint16][]*binding{}
	}
	if b.listening = listening; !slices.Contains(p.byPort[port], b) {
		p.byPort[port] = append(p.byPort[port], b)
	}
	return nil
}

func (p *ports) setSession(b *binding, session *socket.Session) {
	p.mu.Lock()
	defer p.mu.Unlock()
	b.session = session
}

func (p *ports) remove(b *binding) {
	if b == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	port := b.address.Port()
	if p.byPort[port] = slices.DeleteFunc(p.byPort[port], func(other *binding) bool { return other == b }); len(p.byPort[port]) == 0 {
		delete(p.byPort, port)
	}
}

func (s *sock) bind(c *seccomp.Call) error {
	a, err := readSockaddr(c)
	if err != nil {
		return err
	}
	// Linux lets old programs leave out the family of INADDR_ANY.
	if s.family == unix.AF_INET && a.is(unix.AF_UNSPEC) && len(a) >= 8 && native.Uint32(a[4:]) == 0 {
		native.PutUint16(a, unix.AF_INET)
	}
	address, err := a.parse(s.family)
	switch {
	case err != nil:
		return err
	case s.state != fresh || s.binding != nil, s.options.ipv6Only && address.Addr().Is4():
		return unix.EINVAL
	}
	return s.bindTo(address)
}

// bindTo asks the daemon whether the address is free and allowed, and claims it.
func (s *sock) bindTo(address netip.AddrPort) error {
	request := socket.Request{Op: socket.OpListen, Address: address.String(), Check: true, IPv6Only: s.options.ipv6Only}
	for try := 1; ; try++ {
		s.table.closeAbandoned(address.Port())
		var reply socket.ListenReply
		session, err := s.table.askPromptly(&request, &reply)
		if err != nil {
			return err
		}
		_ = session.Close()
		offered, err := netip.ParseAddrPort(reply.Local)
		if err != nil {
			return err
		}
		err = s.claim(netip.AddrPortFrom(address.Addr(), offered.Port()))
		if !errors.Is(err, unix.EADDRINUSE) || address.Port() != 0 || try == portTries {
			return err
		}
	}
}

func (s *sock) claim(address netip.AddrPort) error {
	b := &binding{address: address, ipv6Only: s.options.ipv6Only, reuse: s.options.reuse, far: s.far}
	if err := s.table.ports.add(b, false); err != nil {
		return err
	}
	s.binding, s.local = b, address
	return nil
}

// closeAbandoned tells the daemon of the listeners on a port that the program has
// closed, before its next request can overtake the news.
func (t *Table) closeAbandoned(port uint16) {
	t.ports.mu.Lock()
	defer t.ports.mu.Unlock()
	for _, b := range t.ports.byPort[port] {
		if b.session != nil && b.far.alone() {
			hangUp(b.session)
		}
	}
}
