package socket

import "net/netip"

// Bound is the address of a listener. None, or ::, stands for all of both families.
type Bound struct {
	Addr netip.Addr
	// IPv6Only leaves IPv4 out of that.
	IPv6Only bool
}

// Overlap reports whether some address belongs to both.
func Overlap(a, b Bound) bool { return a.covers(b.Addr) || b.covers(a.Addr) }

func (b Bound) covers(addr netip.Addr) bool {
	switch {
	case !b.Addr.IsValid() || b.Addr == netip.IPv6Unspecified():
		return !b.IPv6Only || !addr.Is4()
	case b.Addr.IsUnspecified():
		return addr.Is4()
	}
	return b.Addr.WithZone("") == addr.WithZone("")
}
