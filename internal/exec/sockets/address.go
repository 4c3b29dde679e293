package sockets

import (
	"encoding/binary"
	"net"
	"net/netip"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/exec/seccomp"
)

const (
	maxSockaddr = 128
	// minSockaddr6 is a sockaddr_in6 from before it had a scope (RFC 2133).
	minSockaddr6 = 24
	intSize      = 4
)

var native = binary.NativeEndian

// sockaddr is an address as the program wrote it.
type sockaddr []byte

// readSockaddr copies the second argument of bind or connect.
func readSockaddr(c *seccomp.Call) (sockaddr, error) {
	if size := c.Int(2); size >= 0 && size <= maxSockaddr {
		return c.Read(c.Args[1], size)
	}
	return nil, unix.EINVAL
}

func (a sockaddr) is(family int) bool { return len(a) >= 2 && int(native.Uint16(a)) == family }

// parse gives an IPv4 address for one mapped into IPv6.
func (a sockaddr) parse(family int) (netip.AddrPort, error) {
	switch {
	case len(a) < unix.SizeofSockaddrInet4 || family == unix.AF_INET6 && len(a) < minSockaddr6:
		return netip.AddrPort{}, unix.EINVAL
	case !a.is(family):
		return netip.AddrPort{}, unix.EAFNOSUPPORT
	}
	addr := netip.AddrFrom4([4]byte(a[4:]))
	if family == unix.AF_INET6 {
		addr = netip.AddrFrom16([16]byte(a[8:])).Unmap()
	}
	if addr.Is6() && addr.IsLinkLocalUnicast() {
		if len(a) < unix.SizeofSockaddrInet6 || native.Uint32(a[minSockaddr6:]) == 0 {
			return netip.AddrPort{}, unix.EINVAL
		}
		device, err := net.InterfaceByIndex(int(native.Uint32(a[minSockaddr6:])))
		if err != nil {
			return netip.AddrPort{}, unix.ENODEV
		}
		addr = addr.WithZone(device.Name)
	}
	return netip.AddrPortFrom(addr, binary.BigEndian.Uint16(a[2:])), nil
}

func formatSockaddr(family int, address netip.AddrPort) sockaddr {
	a := make(sockaddr, unix.SizeofSockaddrInet6)
	native.PutUint16(a, uint16(family))
	binary.BigEndian.PutUint16(a[2:], address.Port())
	addr := address.Addr()
	if family == unix.AF_INET {
		copy(a[4:8], addr.AsSlice())
		return a[:unix.SizeofSockaddrInet4]
	}
	whole := addr.As16()
	copy(a[8:], whole[:])
	native.PutUint32(a[minSockaddr6:], scopeOf(addr.Zone()))
	return a
}

func scopeOf(zone string) uint32 {
	index, err := strconv.ParseUint(zone, 10, 32)
	if err == nil || zone == "" {
		return uint32(index)
	}
	if device, err := net.InterfaceByName(zone); err == nil {
		return uint32(device.Index)
	}
	return 0
}

func readInt(c *seccomp.Call, pointer uint64) (int, error) {
	data, err := c.Read(pointer, intSize)
	if err != nil {
		return 0, err
	}
	return int(int32(native.Uint32(data))), nil
}

func intBytes(value int) []byte { return native.AppendUint32(nil, uint32(value)) }

// writeAddress fills the second and third arguments of getsockname, getpeername
// or accept: as much of the address as fits, and its whole length.
func (s *sock) writeAddress(c *seccomp.Call, address netip.AddrPort) error {
	room, err := readInt(c, c.Args[2])
	if err != nil {
		return err
	} else if room < 0 {
		return unix.EINVAL
	}
	a := formatSockaddr(s.family, address)
	if err := c.Write(c.Args[1], a[:min(room, len(a))]); err != nil {
		return err
	}
	return c.Write(c.Args[2], intBytes(len(a)))
}

func (s *sock) getsockname(c *seccomp.Call) error { return s.writeAddress(c, s.local) }

func (s *sock) getpeername(c *seccomp.Call) error {
	if s.state != connected && s.state != finished {
		return unix.ENOTCONN
	}
	return s.writeAddress(c, s.remote)
}
