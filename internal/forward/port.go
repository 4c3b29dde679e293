package forward

import (
	"errors"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/relay"
)

// receiveBuffer rides out a video frame's burst. The kernel may grant less.
const receiveBuffer = 4 << 20

// port is a UDP socket that answers from the address that it was called at,
// since a sender with a connected socket hears no other.
type port struct {
	*net.UDPConn
	data, control []byte
}

func openPort(address netip.AddrPort) (*port, error) {
	network := "udp"
	if address.Addr().Is4() {
		network = "udp4"
	}
	conn, err := net.ListenUDP(network, net.UDPAddrFromAddrPort(address))
	if err != nil {
		return nil, err
	}
	raw, err := conn.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_PKTINFO, 1)
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1) // fails on an IPv4 socket
		})
	}
	if err = errors.Join(err, conn.SetReadBuffer(receiveBuffer)); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	control := make([]byte, unix.CmsgSpace(unix.SizeofInet4Pktinfo)+unix.CmsgSpace(unix.SizeofInet6Pktinfo))
	return &port{conn, make([]byte, relay.MaxDatagram), control}, nil
}

// read returns a datagram that is valid until the next call.
func (p *port) read() (data []byte, from source, err error) {
	n, controlSize, _, remote, err := p.ReadMsgUDPAddrPort(p.data, p.control)
	if err != nil {
		return nil, from, err
	}
	from.remote = remote
	for control := p.control[:controlSize]; len(control) > 0; {
		header, body, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			break
		}
		if control = rest; header.Level == unix.IPPROTO_IP {
			// ipi_spec_dst, which is an address of ours even for a broadcast.
			from.local = netip.AddrFrom4([4]byte(body[4:]))
		} else if to := netip.AddrFrom16([16]byte(body)); !to.Is4In6() && !to.IsMulticast() {
			from.local = to
		}
	}
	return p.data[:n], from, nil
}

func (p *port) replier(to source) func([]byte) error {
	var control []byte
	if to.local.Is4() {
		control = unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: to.local.As4()})
	} else if to.local.Is6() {
		control = unix.PktInfo6(&unix.Inet6Pktinfo{Addr: to.local.As16()})
	}
	return func(data []byte) error {
		_, _, err := p.WriteMsgUDPAddrPort(data, control, to.remote)
		return err
	}
}
