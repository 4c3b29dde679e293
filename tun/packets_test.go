package tun

import (
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"
)

// The builders here share no code with the link, checksum included.

var (
	our4, peer4, router4 = addr("192.0.2.2"), addr("192.0.2.1"), addr("203.0.113.9")
	our6, peer6, router6 = addr("2001:db8::2"), addr("2001:db8::1"), addr("2001:db8:9::9")
)

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

func slowChecksum(b []byte) []byte {
	sum := 0
	for i, v := range b {
		sum += int(v) << (8 * (1 - i%2))
	}
	for sum > 0xffff {
		sum -= 0xffff
	}
	return []byte{^byte(sum >> 8), ^byte(sum)}
}

type ipv4 struct {
	src, dst     netip.Addr
	protocol     uint8
	class        uint8
	id, fragment uint16
	options      []byte
}

func (h ipv4) around(body []byte) []byte {
	n := 20 + len(h.options)
	b := be.AppendUint16([]byte{0x40 | byte(n/4), h.class}, uint16(n+len(body)))
	b = be.AppendUint16(be.AppendUint16(b, h.id), h.fragment)
	b = slices.Concat(b, []byte{64, h.protocol, 0, 0}, h.src.AsSlice(), h.dst.AsSlice(), h.options)
	copy(b[10:], slowChecksum(b))
	return append(b, body...)
}

// ip wraps the parts in a plain header of the addresses' version.
func ip(src, dst netip.Addr, protocol uint8, parts ...[]byte) []byte {
	body := slices.Concat(parts...)
	if dst.Is4() {
		return ipv4{src: src, dst: dst, protocol: protocol}.around(body)
	}
	b := be.AppendUint16([]byte{0x60, 0, 0, 0}, uint16(len(body)))
	return slices.Concat(b, []byte{protocol, 64}, src.AsSlice(), dst.AsSlice(), body)
}

// options6 is a Hop-by-Hop or Destination Options header of padding alone.
func options6(next uint8) []byte { return []byte{next, 0, 1, 4, 0, 0, 0, 0} }

func routing6(next, segmentsLeft uint8) []byte { return []byte{next, 0, 253, segmentsLeft, 0, 0, 0, 0} }

func fragment6(next uint8, id uint32, offset int, more bool) []byte {
	if more {
		offset |= 1
	}
	return be.AppendUint32(be.AppendUint16([]byte{next, 0}, uint16(offset)), id)
}

// piece is the fragment of whole from start to end, from the peer to dst.
func piece(dst netip.Addr, id uint16, whole []byte, start, end int) []byte {
	more := end < len(whole)
	if dst.Is6() {
		return ip(peer6, dst, 44, fragment6(33, uint32(id), start, more), whole[start:end])
	}
	h := ipv4{src: peer4, dst: dst, protocol: 33, id: id, fragment: uint16(start / 8)}
	if more {
		h.fragment |= 0x2000
	}
	return h.around(whole[start:end])
}

func icmp(src, dst netip.Addr, kind, code uint8, value uint32, quote []byte) []byte {
	b := append(be.AppendUint32([]byte{kind, code, 0, 0}, value), quote...)
	if dst.Is4() {
		copy(b[2:], slowChecksum(b))
		return ip(src, dst, 1, b)
	}
	pseudo := be.AppendUint32(be.AppendUint32(slices.Concat(src.AsSlice(), dst.AsSlice()), uint32(len(b))), 58)
	copy(b[2:], slowChecksum(append(pseudo, b...)))
	return ip(src, dst, 58, b)
}

// spoil flips a bit of byte i.
func spoil(b []byte, i int) []byte {
	b[i] ^= 1
	return b
}
