package udplink

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// The caches are emptied when they are this old or this full.
	cacheLifetime = 2 * time.Second
	maxCached     = 1024

	maxIPPacket = 65535
	// safeMTU serves when there is no descriptor left to ask the kernel with.
	safeMTU = 1280
)

// cache is a small map that forgets.
type cache[K comparable, V any] struct {
	mu      sync.Mutex
	entries map[K]V
	expires time.Time
}

func (c *cache[K, V]) get(key K) (V, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	value, ok := c.entries[key]
	return value, ok && time.Now().Before(c.expires)
}

func (c *cache[K, V]) put(key K, value V) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if now := time.Now(); len(c.entries) >= maxCached || !now.Before(c.expires) {
		c.entries, c.expires = make(map[K]V), now.Add(cacheLifetime)
	}
	c.entries[key] = value
}

func (c *cache[K, V]) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.expires = time.Time{}
}

type routeCache = cache[[2]netip.Addr, firstHop]

type firstHop struct {
	source netip.Addr
	mtu    int
}

// Serves reports whether links can use an address as their own: it is one that a
// socket can bind, other than a multicast group.
func Serves(addr netip.Addr) bool {
	if addr.IsMulticast() {
		return false
	}
	probe, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, 0)))
	return err == nil && probe.Close() == nil
}

// findRoute returns the source address and MTU toward remote. Local may be unset.
func (l *Link) findRoute(local, remote netip.Addr) (netip.Addr, int, error) {
	if local.IsUnspecified() {
		local = netip.Addr{}
	}
	key := [2]netip.Addr{local, remote}
	if hop, ok := l.routes.get(key); ok {
		return hop.source, hop.mtu, nil
	}
	hop, err := askKernel(local, remote, l.zones.index(remote.Zone()))
	switch {
	case err == nil:
		l.routes.put(key, hop)
		return hop.source, hop.mtu, nil
	case local.IsValid() && (errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE)):
		return local, safeMTU, nil
	}
	return netip.Addr{}, 0, err
}

// askKernel connects a spare socket, which looks up the route and sends nothing.
func askKernel(local, remote netip.Addr, zone uint32) (firstHop, error) {
	switch {
	case !remote.IsValid() || remote.IsUnspecified() || remote.IsMulticast():
		return firstHop{}, fmt.Errorf("cannot reach %v: it is not the address of one host", remote)
	case local.IsValid() && local.Is4() != remote.Is4():
		return firstHop{}, fmt.Errorf("cannot reach %v from %v: use addresses of one IP version", remote, local)
	case remote.Is6() && remote.IsLinkLocalUnicast() && zone == 0:
		return firstHop{}, fmt.Errorf("cannot reach %v: name one of this host's interfaces, as in %v%%eth0", remote, remote.WithZone(""))
	}
	family, level, option := unix.AF_INET6, unix.SOL_IPV6, unix.IPV6_MTU
	if remote.Is4() {
		family, level, option = unix.AF_INET, unix.SOL_IP, unix.IP_MTU
	}
	fd, err := newUDPSocket(family)
	if err != nil {
		return firstHop{}, fmt.Errorf("cannot reach %v: %w", remote, err)
	}
	defer closeDescriptor(fd)
	if local.IsValid() {
		if err := unix.Bind(fd, toSockaddr(netip.AddrPortFrom(local, 0), zone)); err != nil {
			return firstHop{}, fmt.Errorf("cannot send UDP from %v: %w", local, err)
		}
	}
	const anyPort = 9
	if err := unix.Connect(fd, toSockaddr(netip.AddrPortFrom(remote, anyPort), zone)); err != nil {
		return firstHop{}, fmt.Errorf("cannot reach %v: %w", remote, err)
	}
	source, err := localAddress(fd)
	if err != nil {
		return firstHop{}, err
	}
	mtu, err := unix.GetsockoptInt(fd, level, option)
	return firstHop{source: source.Addr(), mtu: min(mtu, maxIPPacket)}, err
}

func toSockaddr(a netip.AddrPort, zone uint32) unix.Sockaddr {
	if a.Addr().Is4() {
		return &unix.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}
	}
	return &unix.SockaddrInet6{Addr: a.Addr().As16(), Port: int(a.Port()), ZoneId: zone}
}

func localAddress(fd int) (netip.AddrPort, error) {
	name, err := unix.Getsockname(fd)
	switch name := name.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(name.Addr), uint16(name.Port)), nil
	case *unix.SockaddrInet6:
		return netip.AddrPortFrom(netip.AddrFrom16(name.Addr), uint16(name.Port)), nil
	}
	return netip.AddrPort{}, err
}

// zoneCache converts between interfaces' indexes and the zones of link-local
// addresses, which are their names.
type zoneCache struct {
	names   cache[uint32, string]
	indexes cache[string, uint32]
}

func (z *zoneCache) name(index uint32) string {
	name, ok := z.names.get(index)
	if !ok {
		name = strconv.Itoa(int(index))
		if found, err := net.InterfaceByIndex(int(index)); err == nil {
			name = found.Name
		}
		z.names.put(index, name)
	}
	return name
}

// index returns zero for no zone, or an unknown one.
func (z *zoneCache) index(zone string) uint32 {
	if zone == "" {
		return 0
	}
	index, ok := z.indexes.get(zone)
	if !ok {
		if found, err := net.InterfaceByName(zone); err == nil {
			index = uint32(found.Index)
		} else if number, err := strconv.ParseUint(zone, 10, 32); err == nil {
			index = uint32(number)
		}
		z.indexes.put(zone, index)
	}
	return index
}

// canonical names a zone that was given as a number, as received packets do.
func (z *zoneCache) canonical(a netip.AddrPort) netip.AddrPort {
	if index := z.index(a.Addr().Zone()); index != 0 {
		return netip.AddrPortFrom(a.Addr().WithZone(z.name(index)), a.Port())
	}
	return a
}
