package tun

import (
	"errors"
	"math/rand/v2"
	"net"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/stack"
)

var errBadPath = errors.New("a packet's addresses are missing or of different IP versions")

// Send implements [stack.Link]. It never blocks. If the host refuses a packet
// as too big or unroutable, the receiver also hears of it as a [stack.PathError].
func (l *Link) Send(packets []stack.Packet) (int, error) {
	s := l.senders.Get().(*sender)
	n, err := s.send(packets)
	l.senders.Put(s)
	if err != nil {
		l.reportRefusal(&packets[n], err)
	}
	return n, err
}

func (l *Link) reportRefusal(p *stack.Packet, err error) {
	e := stack.PathError{Path: p.Path, Quote: p.Data}
	switch {
	case errors.Is(err, unix.EMSGSIZE):
		mtu, err := l.host.CurrentMTU(p.Local.Addr(), p.Remote.Addr())
		if err != nil {
			return
		}
		e.Kind, e.MTU = stack.PacketTooBig, mtu
	case errors.Is(err, unix.ENETUNREACH):
		e.Kind = stack.NetUnreachable
	case errors.Is(err, unix.EHOSTUNREACH):
		e.Kind = stack.HostUnreachable
	case errors.Is(err, unix.EACCES): // a prohibit route; a firewall's drop is EPERM, and silent
		e.Kind = stack.Prohibited
	default:
		return
	}
	l.receiver.DeliverError(e)
}

// mmsghdr is sendmmsg's.
type mmsghdr struct {
	unix.Msghdr
	sent uint32
}

// envelope is all that goes to the kernel with one packet's data.
type envelope struct {
	header  [ipv6HeaderLen]byte
	parts   [2]unix.Iovec
	to      unix.RawSockaddrInet6 // or an Inet4 in its place
	control unix.Cmsghdr
	source  unix.Inet6Pktinfo // or an Inet4Pktinfo in its place
}

// sender is the scratch space of one call of Send.
type sender struct {
	link      *Link
	envelopes [batchSize]envelope
	messages  [batchSize]mmsghdr

	// The two ways out are bound once, as a closure for each call would
	// allocate. They take messages[next:count], and advance next or set errno.
	toSocket, toDevice func(fd uintptr)
	next, count        int
	errno              syscall.Errno
}

func newSender(l *Link) *sender {
	s := &sender{link: l}
	s.toSocket, s.toDevice = s.sendMessages, s.writeMessages
	return s
}

func (s *sender) send(packets []stack.Packet) (sent int, err error) {
	for sent < len(packets) {
		way, err := s.prepare(packets[sent:])
		if err != nil {
			return sent, err
		}
		transmit := s.toSocket
		if way == s.link.files.writer {
			transmit = s.toDevice
		}
		s.next, s.errno = 0, 0
		err = way.Control(transmit)
		for i := range s.count {
			s.envelopes[i].parts[1].Base = nil // the caller's memory
		}
		sent += s.next
		if err != nil {
			return sent, net.ErrClosed
		}
		if s.errno != 0 {
			return sent, s.errno
		}
	}
	return sent, nil
}

// prepare fills in messages for the leading packets that leave the same way.
// It fails only if the first is unfit to send.
func (s *sender) prepare(packets []stack.Packet) (way syscall.RawConn, err error) {
	var scope int
	for s.count = 0; s.count < min(len(packets), batchSize); s.count++ {
		p := &packets[s.count]
		if err = checkPacket(p); err != nil {
			break
		}
		if s.count == 0 || p.Remote != packets[s.count-1].Remote {
			var next syscall.RawConn
			if next, scope = s.link.wayTo(p); s.count > 0 && next != way {
				break
			}
			way = next
		}
		s.address(s.count, p, scope)
	}
	if s.count == 0 {
		return nil, err
	}
	return way, nil
}

func checkPacket(p *stack.Packet) error {
	local, remote := p.Local.Addr(), p.Remote.Addr()
	switch {
	case !remote.IsValid() || local.BitLen() != remote.BitLen():
		return errBadPath
	case len(p.Data) > maxLength-ipv6HeaderLen && (remote.Is6() || len(p.Data) > maxLength-ipv4HeaderLen):
		return unix.EMSGSIZE
	}
	return nil
}

func (l *Link) wayTo(p *stack.Packet) (way syscall.RawConn, scope int) {
	throughDevice, scope := l.host.Egress(p.Remote.Addr())
	if way = l.files.raw4; p.Remote.Addr().Is6() {
		way = l.files.raw6
	}
	if throughDevice || way == nil {
		return l.files.writer, 0
	}
	return way, scope
}

// address makes message i of p. The source is given outside the header too,
// since the kernel routes by what it is told there.
func (s *sender) address(i int, p *stack.Packet, scope int) {
	e, m := &s.envelopes[i], &s.messages[i]
	var id uint16
	if p.MayFragment {
		id = uint16(rand.Uint32())
	}
	e.parts[0].Base, e.parts[1].Base = &e.header[0], unsafe.SliceData(p.Data)
	e.parts[0].SetLen(putHeader(&e.header, p, id))
	e.parts[1].SetLen(len(p.Data))
	m.Iov, m.Name, m.Control = &e.parts[0], (*byte)(unsafe.Pointer(&e.to)), (*byte)(unsafe.Pointer(&e.control))
	m.SetIovlen(len(e.parts))

	local, remote := p.Local.Addr(), p.Remote.Addr()
	sourceLen := unix.SizeofInet6Pktinfo
	if remote.Is4() {
		*(*unix.RawSockaddrInet4)(unsafe.Pointer(&e.to)) = unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: remote.As4()}
		*(*unix.Inet4Pktinfo)(unsafe.Pointer(&e.source)) = unix.Inet4Pktinfo{Spec_dst: local.As4()}
		e.control.Level, e.control.Type = unix.SOL_IP, unix.IP_PKTINFO
		m.Namelen, sourceLen = unix.SizeofSockaddrInet4, unix.SizeofInet4Pktinfo
	} else {
		e.to = unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: remote.As16(), Scope_id: uint32(scope)}
		e.source = unix.Inet6Pktinfo{Addr: local.As16(), Ifindex: uint32(scope)}
		e.control.Level, e.control.Type = unix.SOL_IPV6, unix.IPV6_PKTINFO
		m.Namelen = unix.SizeofSockaddrInet6
	}
	e.control.SetLen(unix.CmsgLen(sourceLen))
	m.SetControllen(unix.CmsgLen(sourceLen))
}

// sendMessages tries a refused message twice: the error may be an old one that
// ICMP left on the socket, and says nothing of this packet.
func (s *sender) sendMessages(fd uintptr) {
	for refused := -1; s.next < s.count; {
		n, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, fd,
			uintptr(unsafe.Pointer(&s.messages[s.next])), uintptr(s.count-s.next), unix.MSG_DONTWAIT, 0, 0)
		switch {
		case errno == 0:
			s.next += int(n)
		case refused == s.next || errno == unix.ENOBUFS || errno == unix.EAGAIN:
			s.errno = errno
			return
		default:
			refused = s.next
		}
	}
}

func (s *sender) writeMessages(fd uintptr) {
	for ; s.next < s.count; s.next++ {
		parts := &s.envelopes[s.next].parts
		if _, _, s.errno = unix.RawSyscall(unix.SYS_WRITEV, fd, uintptr(unsafe.Pointer(parts)), uintptr(len(parts))); s.errno != 0 {
			return
		}
	}
}
