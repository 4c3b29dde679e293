package wire

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
)

// Protocol is DCCP's IP protocol number.
const Protocol = 33

// SetChecksum writes the checksum of an encoded native packet (§9.1).
func SetChecksum(packet []byte, src, dst netip.Addr) {
	packet[6], packet[7] = 0, 0
	binary.BigEndian.PutUint16(packet[6:], ^coveredSum(packet, src, dst))
}

// ValidChecksum reports whether a native packet's checksum is right.
func ValidChecksum(packet []byte, src, dst netip.Addr) bool {
	return len(packet) >= shortGenericLen && coveredSum(packet, src, dst) == 0xffff
}

func coveredSum(packet []byte, src, dst netip.Addr) uint16 {
	covered := packet
	if csCov := int(packet[5] & 0xf); csCov != 0 {
		covered = packet[:min(len(packet), (int(packet[4])+csCov-1)*4)]
	}
	lengthAndProtocol := uint64(bits.ReverseBytes32(uint32(len(packet)))) + Protocol<<8
	return fold(add(add(sum(covered), lengthAndProtocol), add(addrSum(src), addrSum(dst))))
}

func addrSum(a netip.Addr) uint64 {
	if a.Is4() {
		b := a.As4()
		return uint64(binary.LittleEndian.Uint32(b[:]))
	}
	b := a.As16()
	return add(binary.LittleEndian.Uint64(b[:]), binary.LittleEndian.Uint64(b[8:]))
}

func add(a, b uint64) uint64 {
	s, carry := bits.Add64(a, b, 0)
	return s + carry
}

// portableSum adds b as little-endian words; fold restores the byte order
// (RFC 1071 §2).
func portableSum(b []byte) uint64 {
	var s, carry uint64
	for ; len(b) >= 32; b = b[32:] {
		s, carry = bits.Add64(s, binary.LittleEndian.Uint64(b), 0)
		s, carry = bits.Add64(s, binary.LittleEndian.Uint64(b[8:]), carry)
		s, carry = bits.Add64(s, binary.LittleEndian.Uint64(b[16:]), carry)
		s, carry = bits.Add64(s, binary.LittleEndian.Uint64(b[24:]), carry)
		s += carry
	}
	for ; len(b) >= 8; b = b[8:] {
		s = add(s, binary.LittleEndian.Uint64(b))
	}
	var tail uint64
	for i, c := range b {
		tail |= uint64(c) << (8 * i)
	}
	return add(s, tail)
}

func fold(s uint64) uint16 {
	s = s>>32 + s&0xffffffff
	s = s>>16 + s&0xffff
	s = s>>16 + s&0xffff
	s = s>>16 + s&0xffff
	return bits.ReverseBytes16(uint16(s))
}
