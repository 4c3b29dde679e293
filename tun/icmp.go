package tun

import (
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/stack"
)

const (
	icmpHeaderLen = 8
	// minQuote is what RFC 792 promises of the packet's own header.
	minQuote   = 8
	minIPv4MTU = 68
	minIPv6MTU = 1280
)

func (d *datagram) isICMP() bool {
	if d.dst.Is4() {
		return d.protocol == unix.IPPROTO_ICMP
	}
	return d.protocol == unix.IPPROTO_ICMPV6
}

// parseICMP reads an error about a DCCP packet that was sent from d's destination.
func parseICMP(d *datagram) (e stack.PathError, reason drop) {
	b := d.payload
	if len(b) < icmpHeaderLen {
		return e, dropICMPMalformed
	}
	if d.dst.Is4() {
		e, reason = parseICMPv4(b)
	} else {
		e, reason = parseICMPv6(b, d.src, d.dst)
	}
	switch {
	case reason != keep:
		return e, reason
	case e.Local.Addr() != d.dst:
		return e, dropICMPUnrelated
	case len(e.Quote) < minQuote:
		return e, dropICMPMalformed
	}
	return e, keep
}

func parseICMPv4(b []byte) (e stack.PathError, reason drop) {
	if checksum(0, b) != 0 {
		return e, dropICMPChecksum
	}
	if e.Kind = icmpv4Kind(b[0], b[1]); e.Kind == 0 {
		return e, dropICMPUnrelated
	}
	quote := b[icmpHeaderLen:]
	if len(quote) < ipv4HeaderLen || quote[0]>>4 != 4 {
		return e, dropICMPMalformed
	}
	headerLen, total := int(quote[0]&0xf)*4, int(be.Uint16(quote[2:]))
	if headerLen < ipv4HeaderLen || headerLen > min(total, len(quote)) {
		return e, dropICMPMalformed
	}
	if quote[9] != unix.IPPROTO_DCCP || be.Uint16(quote[6:])&offsetMask != 0 {
		return e, dropICMPUnrelated
	}
	e.Path = pathOf(netip.AddrFrom4([4]byte(quote[12:])), netip.AddrFrom4([4]byte(quote[16:])))
	e.Quote = quote[headerLen:min(total, len(quote))]
	if e.Kind == stack.PacketTooBig {
		if e.MTU = int(be.Uint16(b[6:])); e.MTU == 0 {
			e.MTU = plateauBelow(total)
		}
		if e.MTU < minIPv4MTU {
			return e, dropICMPMalformed
		}
	}
	return e, keep
}

// plateauBelow guesses the MTU for a router that names none (RFC 1191 §7).
func plateauBelow(size int) int {
	for _, mtu := range [...]int{32000, 17914, 8166, 4352, 2002, 1492, 1006, 508, 296} {
		if mtu < size {
			return mtu
		}
	}
	return minIPv4MTU
}

// icmpv4Kind follows RFC 792 and RFC 1812 §5.2.7.1. Zero means no error of the path.
func icmpv4Kind(icmpType, code uint8) stack.PathErrorKind {
	const unreachable, timeExceeded = 3, 11
	if icmpType == timeExceeded && code == 0 { // code 1 is a lost fragment
		return stack.TimeExceeded
	}
	if icmpType != unreachable {
		return 0
	}
	switch code {
	case 0, 6, 11:
		return stack.NetUnreachable
	case 2:
		return stack.ProtocolUnreachable
	case 3:
		return stack.PortUnreachable
	case 4:
		return stack.PacketTooBig
	case 9, 10, 13, 14, 15:
		return stack.Prohibited
	}
	return stack.HostUnreachable
}

func parseICMPv6(b []byte, src, dst netip.Addr) (e stack.PathError, reason drop) {
	from, to := src.As16(), dst.As16()
	pseudoHeader := uint64(^checksum(0, from[:])) + uint64(^checksum(0, to[:])) + uint64(len(b)) + unix.IPPROTO_ICMPV6
	if checksum(pseudoHeader, b) != 0 {
		return e, dropICMPChecksum
	}
	if e.Kind = icmpv6Kind(b[0], b[1]); e.Kind == 0 {
		return e, dropICMPUnrelated
	}
	quote := b[icmpHeaderLen:]
	if len(quote) < ipv6HeaderLen || quote[0]>>4 != 6 {
		return e, dropICMPMalformed
	}
	if quote[6] != unix.IPPROTO_DCCP { // we send no extension headers
		return e, dropICMPUnrelated
	}
	e.Path = pathOf(netip.AddrFrom16([16]byte(quote[8:])), netip.AddrFrom16([16]byte(quote[24:])))
	e.Quote = quote[ipv6HeaderLen:min(ipv6HeaderLen+int(be.Uint16(quote[4:])), len(quote))]
	if e.Kind == stack.PacketTooBig {
		if e.MTU = int(min(be.Uint32(b[4:]), maxLength)); e.MTU < minIPv6MTU { // RFC 8201 §4
			return e, dropICMPMalformed
		}
	}
	return e, keep
}

// icmpv6Kind follows RFC 4443 §3. Zero means no error of the path.
func icmpv6Kind(icmpType, code uint8) stack.PathErrorKind {
	const unreachable, tooBig, timeExceeded, parameterProblem = 1, 2, 3, 4
	switch {
	case icmpType == tooBig:
		return stack.PacketTooBig
	case icmpType == timeExceeded && code == 0:
		return stack.TimeExceeded
	case icmpType == parameterProblem && code == 1: // unrecognized Next Header
		return stack.ProtocolUnreachable
	case icmpType != unreachable:
		return 0
	}
	switch code {
	case 0:
		return stack.NetUnreachable
	case 1, 5, 6:
		return stack.Prohibited
	case 4:
		return stack.PortUnreachable
	}
	return stack.HostUnreachable
}
