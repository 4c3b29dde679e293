package proxy

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/dccptun/dccptun/internal/socket"
)

// maxTargets is how many addresses of one name are tried.
const maxTargets = 16

// resolver is the part of net.Resolver that we use.
type resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
	LookupSRV(ctx context.Context, service, proto, name string) (string, []*net.SRV, error)
}

// address is an address as typed. Either part may be left out.
type address struct {
	host    string
	port    uint16
	hasPort bool
}

func parseAddress(field, text string) (address, error) {
	text = strings.TrimSpace(text)
	host, port := text, ""
	_, notIP := netip.ParseAddr(text)
	switch {
	case notIP == nil:
	case strings.Trim(text, "0123456789") == "":
		host, port = "", text
	case strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]"):
		host = text[1 : len(text)-1]
	case strings.Contains(text, ":"):
		var err error
		if host, port, err = net.SplitHostPort(text); err != nil {
			return address{}, socket.Errorf(socket.BadAddress, "cannot read %s %.80q; write HOST:PORT, or [IPV6]:PORT", field, text)
		}
	}
	if host == "*" {
		host = ""
	}
	if port == "" {
		return address{host: host}, nil
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return address{}, socket.Errorf(socket.BadAddress, "bad port %.20q in %s; use a number up to 65535", port, field)
	}
	return address{host: host, port: uint16(number), hasPort: true}, nil
}

func (a address) isSRV() bool {
	return strings.HasPrefix(a.host, "_") && strings.Contains(strings.ToLower(a.host), "._dccp.")
}

// resolveLocal reads an address of ours.
func (s *Server) resolveLocal(ctx context.Context, field, text string, defaultPort uint16) (netip.AddrPort, error) {
	a, err := parseAddress(field, text)
	if err != nil {
		return netip.AddrPort{}, err
	}
	if !a.hasPort {
		a.port = defaultPort
	}
	if a.host == "" {
		return netip.AddrPortFrom(netip.Addr{}, a.port), nil
	}
	found, err := s.lookUp(ctx, a)
	if err != nil {
		return netip.AddrPort{}, err
	}
	for _, local := range found {
		if local.Addr().Is4() { // as net.Listen prefers
			return local, nil
		}
	}
	return found[0], nil
}

// resolvePeer returns the addresses of a peer that local can reach, best first.
func (s *Server) resolvePeer(ctx context.Context, field, text string, defaultPort uint16, local netip.Addr) ([]netip.AddrPort, error) {
	a, err := parseAddress(field, text)
	if err != nil {
		return nil, err
	}
	if !a.hasPort {
		a.port = defaultPort
	}
	var found []netip.AddrPort
	switch {
	case a.isSRV() && a.hasPort:
		err = socket.Errorf(socket.BadAddress, "the SRV record of %.80q gives the port; leave it out of %s", a.host, field)
	case a.isSRV():
		found, err = s.lookUpSRV(ctx, a.host)
	case a.host == "" || a.port == 0:
		err = socket.Errorf(socket.BadAddress, "%s is %.80q; give the peer's host and a port above 0, as in 192.0.2.2:5001", field, text)
	default:
		found, err = s.lookUp(ctx, a)
	}
	if err != nil {
		return nil, err
	}
	var usable []netip.AddrPort
	for _, peer := range found {
		switch addr := peer.Addr(); {
		case addr.IsUnspecified() || addr.IsMulticast() || addr == netip.AddrFrom4([4]byte{255, 255, 255, 255}):
			err = socket.Errorf(socket.BadAddress, "%v is not the address of one host; DCCP needs a unicast peer", addr)
		case local.IsValid() && local != netip.IPv6Unspecified() && local.Is4() != addr.Is4():
			err = socket.Errorf(socket.BadAddress, "%v and %v are of different IP versions; use one for both ends", local, addr)
		case len(usable) < maxTargets:
			usable = append(usable, peer)
		}
	}
	if len(usable) == 0 {
		return nil, err
	}
	return usable, nil
}

// lookUp returns at least one address, or an error.
func (s *Server) lookUp(ctx context.Context, a address) (found []netip.AddrPort, err error) {
	addr, err := netip.ParseAddr(a.host)
	addrs := []netip.Addr{addr}
	if err != nil {
		if strings.Trim(a.host, "0123456789.") == "" || strings.Contains(a.host, ":") {
			return nil, socket.Errorf(socket.BadAddress, "%.80q is not an IP address; write one as 192.0.2.2 or [2001:db8::2]", a.host)
		}
		if addrs, err = s.resolver.LookupNetIP(ctx, "ip", a.host); len(addrs) == 0 {
			return nil, unknownHost(a.host, err)
		}
	}
	for _, addr := range addrs {
		found = append(found, netip.AddrPortFrom(addr.Unmap(), a.port))
	}
	return found, nil
}

// lookUpSRV keeps the resolver's order, which is that of RFC 2782.
func (s *Server) lookUpSRV(ctx context.Context, name string) (found []netip.AddrPort, err error) {
	_, records, err := s.resolver.LookupSRV(ctx, "", "", name)
	err = unknownHost(name, err)
	for _, record := range records[:min(len(records), maxTargets)] {
		if record.Target == "." || record.Port == 0 { // "decidedly not available"
			continue
		}
		var more []netip.AddrPort
		more, err = s.lookUp(ctx, address{host: record.Target, port: record.Port})
		found = append(found, more...)
	}
	if len(found) == 0 {
		return nil, err
	}
	return found, nil
}

func unknownHost(name string, err error) error {
	reason := "it names no host"
	if dns, ok := errors.AsType[*net.DNSError](err); ok {
		reason = dns.Err
	} else if err != nil {
		reason = err.Error()
	}
	return socket.Errorf(socket.UnknownHost, "cannot resolve %.80q: %s; check the name, or give an IP address", name, reason)
}
