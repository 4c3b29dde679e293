package wire

import "encoding/binary"

// MaxHeaderLen is the most that Data Offset can express, options included.
const MaxHeaderLen = 1020

const (
	shortGenericLen = 12
	longGenericLen  = 16
)

// Packet is a decoded DCCP packet. Options and Payload alias the bytes that it
// was decoded from.
type Packet struct {
	SrcPort, DstPort uint16
	Type             Type
	// CCVal holds four bits for the sender's congestion control.
	CCVal uint8
	// Short is set when X is 0: Seq and Ack then hold only 24 bits.
	Short bool
	// Partial is set when the checksum covers only the header and the first
	// Coverage bytes of Payload. The native header needs Coverage to be a
	// multiple of four, up to 56.
	Partial  bool
	Coverage uint16
	Seq, Ack Seq
	// Service is carried by Request, Response and Listen.
	Service   ServiceCode
	ResetCode ResetCode
	ResetData [3]byte
	Options   []byte
	Payload   []byte
}

// Malformed says why bytes are not a packet. Its text is fit for a counter's label.
type Malformed string

func (m Malformed) Error() string { return string(m) }

// The failures of §8.5, step 1.
const (
	ErrTruncated  Malformed = "truncated"
	ErrType       Malformed = "reserved_type"
	ErrDataOffset Malformed = "bad_data_offset"
	ErrShortSeq   Malformed = "short_sequence_number"
	ErrCoverage   Malformed = "bad_checksum_coverage"
	ErrChecksum   Malformed = "bad_checksum"
)

// Decode fills p from a packet with the header of RFC 4340, as native DCCP and
// RFC 6773 carry it. It does not look at the checksum: see [ValidChecksum].
func (p *Packet) Decode(b []byte) error {
	if len(b) < shortGenericLen {
		return ErrTruncated
	}
	p.Type, p.Short = Type(b[8]>>1&0xf), b[8]&1 == 0
	genericLen := longGenericLen
	if p.Short {
		genericLen = shortGenericLen
	}
	if err := p.decodeShared(b, genericLen); err != nil {
		return err
	}
	p.Seq = readSeq(b[:genericLen], p.Short)
	p.Partial, p.Coverage = b[5]&0xf != 0, 0
	if p.Partial {
		p.Coverage = uint16(b[5]&0xf-1) * 4
	}
	if int(p.Coverage) > len(p.Payload) {
		return ErrCoverage
	}
	return nil
}

// decodeShared reads what both generic headers hold in one place, and all that
// follows them. Type and Short must be set.
func (p *Packet) decodeShared(b []byte, genericLen int) error {
	if p.Type > Listen {
		return ErrType
	}
	if p.Short && !p.Type.HasDatagram() && p.Type != Ack {
		return ErrShortSeq
	}
	fixedLen, headerLen := genericLen+p.fieldsLen(), int(b[4])*4
	if headerLen < fixedLen || headerLen > len(b) {
		return ErrDataOffset
	}
	p.SrcPort, p.DstPort = binary.BigEndian.Uint16(b), binary.BigEndian.Uint16(b[2:])
	p.CCVal = b[5] >> 4
	p.Ack, p.Service, p.ResetCode, p.ResetData = 0, 0, 0, [3]byte{}
	if p.Type.HasAck() {
		p.Ack = readSeq(b[:genericLen+p.ackLen()], p.Short)
	}
	switch last := b[fixedLen-4 : fixedLen]; {
	case p.Type.hasService():
		p.Service = ServiceCode(binary.BigEndian.Uint32(last))
	case p.Type == Reset:
		p.ResetCode, p.ResetData = ResetCode(last[0]), [3]byte(last[1:])
	}
	p.Options, p.Payload = b[fixedLen:headerLen], b[headerLen:]
	return nil
}

// readSeq reads the number that ends b.
func readSeq(b []byte, short bool) Seq {
	s := Seq(binary.BigEndian.Uint64(b[len(b)-8:]))
	if short {
		return s & shortSeqMask
	}
	return s & seqMask
}

func (p *Packet) ackLen() int {
	switch {
	case !p.Type.HasAck():
		return 0
	case p.Short:
		return 4
	}
	return 8
}

// fieldsLen is the length of what lies between the generic header and the options.
func (p *Packet) fieldsLen() int {
	if p.Type.hasService() || p.Type == Reset {
		return p.ackLen() + 4
	}
	return p.ackLen()
}

// Append encodes p after b with the header of RFC 4340, pads the options, and
// leaves the checksum zero: see [SetChecksum]. The header must fit in
// [MaxHeaderLen].
func (p *Packet) Append(b []byte) []byte {
	var csCov uint8
	if p.Partial {
		csCov = uint8(p.Coverage/4+1) & 0xf
	}
	start := len(b)
	b = append(p.appendPorts(b), 0, p.CCVal<<4|csCov, 0, 0)
	if p.Short {
		b = binary.BigEndian.AppendUint32(b, uint32(p.Type)<<25|uint32(p.Seq&shortSeqMask))
	} else {
		b = binary.BigEndian.AppendUint64(b, uint64(p.Type)<<57|1<<56|uint64(p.Seq&seqMask))
	}
	return p.appendShared(b, start)
}

func (p *Packet) appendPorts(b []byte) []byte {
	return binary.BigEndian.AppendUint32(b, uint32(p.SrcPort)<<16|uint32(p.DstPort))
}

// appendShared adds all that follows the generic header at b[start:], and sets
// its Data Offset.
func (p *Packet) appendShared(b []byte, start int) []byte {
	switch p.ackLen() {
	case 4:
		b = binary.BigEndian.AppendUint32(b, uint32(p.Ack&shortSeqMask))
	case 8:
		b = binary.BigEndian.AppendUint64(b, uint64(p.Ack&seqMask))
	}
	switch {
	case p.Type.hasService():
		b = binary.BigEndian.AppendUint32(b, uint32(p.Service))
	case p.Type == Reset:
		b = append(b, byte(p.ResetCode), p.ResetData[0], p.ResetData[1], p.ResetData[2])
	}
	b = append(b, p.Options...)
	for (len(b)-start)%4 != 0 {
		b = append(b, byte(OptPadding))
	}
	b[start+4] = byte((len(b) - start) / 4)
	return append(b, p.Payload...)
}

// DecodeQuote reads the ports, type and sequence number from the start of a
// packet, as an ICMP error quotes it. The other fields of p are left alone.
func (p *Packet) DecodeQuote(b []byte, encap Encap) error {
	if len(b) < shortGenericLen {
		return ErrTruncated
	}
	genericLen := shortGenericLen
	if encap == EncapNAT {
		p.Type, p.Short = Type(b[5]&0xf), false
	} else if p.Type, p.Short = Type(b[8]>>1&0xf), b[8]&1 == 0; !p.Short {
		genericLen = longGenericLen
	}
	if len(b) < genericLen {
		return ErrTruncated
	}
	p.SrcPort, p.DstPort = binary.BigEndian.Uint16(b), binary.BigEndian.Uint16(b[2:])
	p.Seq = readSeq(b[:genericLen], p.Short)
	return nil
}
