package udplink

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The kernel's structures for sendmmsg and recvmmsg, read and written in place.

type mmsghdr struct {
	unix.Msghdr
	length uint32
}

// envelope is what travels beside a message's bytes.
type envelope struct {
	// control has room for every control message that our sockets ask for.
	control [256]byte
	name    [32]byte
}

var native = binary.NativeEndian

// The sockets never block, so these calls need not tell the scheduler.

func sendmmsg(fd int, messages []mmsghdr) (int, error) {
	return mmsg(unix.SYS_SENDMMSG, fd, messages, 0)
}

func mmsg(call uintptr, fd int, messages []mmsghdr, flags int) (int, error) {
	n, _, errno := unix.RawSyscall6(call, uintptr(fd), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), uintptr(flags), 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// putName writes a sockaddr and returns its length. An IPv6 socket takes
// IPv4's form too.
func (e *envelope) putName(a netip.AddrPort, zone uint32) uint32 {
	clear(e.name[:])
	binary.BigEndian.PutUint16(e.name[2:], a.Port())
	if a.Addr().Is4() {
		native.PutUint16(e.name[:], unix.AF_INET)
		*(*[4]byte)(e.name[4:]) = a.Addr().As4()
		return unix.SizeofSockaddrInet4
	}
	native.PutUint16(e.name[:], unix.AF_INET6)
	*(*[16]byte)(e.name[8:]) = a.Addr().As16()
	native.PutUint32(e.name[24:], zone)
	return unix.SizeofSockaddrInet6
}

func (e *envelope) remote(zones *zoneCache) netip.AddrPort {
	port := binary.BigEndian.Uint16(e.name[2:])
	if native.Uint16(e.name[:]) == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(e.name[4:])), port)
	}
	addr := netip.AddrFrom16([16]byte(e.name[8:])).Unmap()
	if zone := native.Uint32(e.name[24:]); zone != 0 {
		addr = addr.WithZone(zones.name(zone))
	}
	return netip.AddrPortFrom(addr, port)
}

// appendControl adds a control message within b's capacity, and returns its
// zeroed body too.
func appendControl(b []byte, level, kind int32, size int) (all, body []byte) {
	start := len(b)
	b = b[:start+unix.CmsgSpace(size)]
	clear(b[start:])
	header := (*unix.Cmsghdr)(unsafe.Pointer(&b[start]))
	header.Level, header.Type = level, kind
	header.SetLen(unix.CmsgLen(size))
	return b, b[start+unix.CmsgLen(0):]
}

// arrival is what the control messages say about a received message.
type arrival struct {
	local        netip.Addr
	broadcast    bool
	trafficClass uint8
	// segment is the size of the packets that were merged into it, or zero.
	segment int
	// kernelDrops is the socket's running count, or zero.
	kernelDrops uint32
	nanoseconds int64
	// failure comes with a message from the error queue.
	failure unix.SockExtendedErr
}

func (a *arrival) parse(control []byte) {
	*a = arrival{}
	for len(control) >= unix.SizeofCmsghdr {
		header := (*unix.Cmsghdr)(unsafe.Pointer(&control[0]))
		length := int(header.Len)
		if length < unix.SizeofCmsghdr || length > len(control) {
			return
		}
		a.note([2]int32{header.Level, header.Type}, control[unix.CmsgLen(0):length])
		control = control[min(len(control), unix.CmsgSpace(length-unix.CmsgLen(0))):]
	}
}

func (a *arrival) note(levelAndKind [2]int32, body []byte) {
	switch levelAndKind {
	case [2]int32{unix.SOL_IP, unix.IP_PKTINFO}:
		// The address to answer from is the one called, unless that was not ours alone.
		answerFrom, called := [4]byte(body[4:]), [4]byte(body[8:])
		a.local, a.broadcast = netip.AddrFrom4(called), answerFrom != called
	case [2]int32{unix.SOL_IPV6, unix.IPV6_PKTINFO}:
		a.local = netip.AddrFrom16([16]byte(body)).Unmap()
	case [2]int32{unix.SOL_IP, unix.IP_TOS}:
		a.trafficClass = body[0]
	case [2]int32{unix.SOL_IPV6, unix.IPV6_TCLASS}:
		a.trafficClass = uint8(native.Uint32(body))
	case [2]int32{unix.SOL_UDP, unix.UDP_GRO}:
		a.segment = int(native.Uint32(body))
	case [2]int32{unix.SOL_SOCKET, unix.SO_RXQ_OVFL}:
		a.kernelDrops = native.Uint32(body)
	case [2]int32{unix.SOL_SOCKET, unix.SCM_TIMESTAMPNS}:
		a.nanoseconds = (*unix.Timespec)(unsafe.Pointer(&body[0])).Nano()
	case [2]int32{unix.SOL_IP, unix.IP_RECVERR}, [2]int32{unix.SOL_IPV6, unix.IPV6_RECVERR}:
		a.failure = *(*unix.SockExtendedErr)(unsafe.Pointer(&body[0]))
	}
}
