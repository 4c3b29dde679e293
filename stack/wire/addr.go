package wire

import (
	"net/netip"
	"strconv"
)

// Addr is an IP address and a DCCP port, as a net.Addr.
type Addr struct{ netip.AddrPort }

// Network returns "dccp".
func (Addr) Network() string { return "dccp" }

// String writes a wildcard, which has no address, as ":PORT".
func (a Addr) String() string {
	if !a.Addr().IsValid() {
		return ":" + strconv.Itoa(int(a.Port()))
	}
	return a.AddrPort.String()
}
