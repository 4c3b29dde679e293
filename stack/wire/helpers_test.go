package wire

import (
	"encoding/hex"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"strings"
)

var (
	client4, server4 = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	client6, server6 = netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2")
)

// words reads hexadecimal, grouped like the rows of an RFC's diagram.
func words(text string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		panic(err)
	}
	return b
}

func seeded() *rand.Rand { return rand.New(rand.NewPCG(4340, 5596)) }

func randomBytes(r *rand.Rand, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(r.Uint32())
	}
	return b
}

// same compares packets, taking nil and empty slices as equal.
func same(a, b Packet) bool {
	for _, p := range []*Packet{&a, &b} {
		p.Options, p.Payload = append([]byte{}, p.Options...), append([]byte{}, p.Payload...)
	}
	return reflect.DeepEqual(a, b)
}

// stale is a Packet in use before: decoding must leave nothing of it.
func stale() Packet {
	return Packet{
		SrcPort: 1, DstPort: 1, Type: Sync, CCVal: 1, Short: true, Partial: true, Coverage: 1, Seq: 1, Ack: 1,
		Service: 1, ResetCode: 1, ResetData: [3]byte{1, 1, 1}, Options: []byte{1}, Payload: []byte{1},
	}
}

// randomPacket makes a valid packet whose options need no padding.
func randomPacket(r *rand.Rand, encap Encap) Packet {
	p := Packet{
		SrcPort: uint16(r.Uint32()), DstPort: uint16(r.Uint32()), Type: Type(r.IntN(11)), CCVal: uint8(r.IntN(16)),
		Options: randomBytes(r, 4*r.IntN(249)), Payload: randomBytes(r, r.IntN(200)), Partial: r.IntN(2) == 0,
	}
	numbers := uint64(1 << 48)
	if encap != EncapNAT && p.Type >= Data && p.Type <= DataAck && r.IntN(2) == 0 {
		p.Short, numbers = true, 1<<24
	}
	p.Seq = Seq(r.Uint64N(numbers))
	if p.Type.HasAck() {
		p.Ack = Seq(r.Uint64N(numbers))
	}
	switch p.Type {
	case Request, Response, Listen:
		p.Service = ServiceCode(r.Uint32())
	case Reset:
		p.ResetCode, p.ResetData = ResetCode(r.Uint32()), [3]byte(randomBytes(r, 3))
	}
	if p.Partial {
		p.Coverage = uint16(r.IntN(len(p.Payload) + 1))
		if encap != EncapNAT {
			p.Coverage = min(p.Coverage, 56) &^ 3
		}
	}
	return p
}
