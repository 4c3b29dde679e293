package wire

import "encoding/binary"

// Lengths from draft-phelan-dccp-natencap-02, §3.2 and §3.3.
const (
	natGenericLen   = 12
	natExtensionLen = 4
)

// DecodeNAT fills p from a DCCP-NAT packet. With partial, which stands for a
// UDP checksum of zero, it reads and verifies the Partial Checksum Extension
// Header.
func (p *Packet) DecodeNAT(b []byte, partial bool) error {
	genericLen := natGenericLen
	if partial {
		genericLen += natExtensionLen
	}
	if len(b) < genericLen {
		return ErrTruncated
	}
	p.Type, p.Short = Type(b[5]&0xf), false
	if err := p.decodeShared(b, genericLen); err != nil {
		return err
	}
	p.Seq = readSeq(b[:natGenericLen], false)
	p.Partial, p.Coverage = partial, 0
	if !partial {
		return nil
	}
	p.Coverage = binary.BigEndian.Uint16(b[natGenericLen:])
	if int(p.Coverage) > len(p.Payload) {
		return ErrCoverage
	}
	if fold(sum(b[:len(b)-len(p.Payload)+int(p.Coverage)])) != 0xffff {
		return ErrChecksum
	}
	return nil
}

// AppendNAT encodes p after b as DCCP-NAT, which has no short sequence numbers.
// A Partial packet gets its extension header, and must travel with a UDP
// checksum of zero.
func (p *Packet) AppendNAT(b []byte) []byte {
	start := len(b)
	b = binary.BigEndian.AppendUint64(p.appendPorts(b), uint64(p.CCVal<<4|uint8(p.Type))<<48|uint64(p.Seq&seqMask))
	if !p.Partial {
		return p.appendShared(b, start)
	}
	b = p.appendShared(binary.BigEndian.AppendUint32(b, uint32(p.Coverage)<<16), start)
	covered := b[start : len(b)-len(p.Payload)+int(p.Coverage)]
	binary.BigEndian.PutUint16(covered[natGenericLen+2:], ^fold(sum(covered)))
	return b
}
