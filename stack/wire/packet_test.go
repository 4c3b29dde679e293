package wire

import (
	"bytes"
	"errors"
	"testing"
)

const (
	seq, ack           = 0x010203040506, 0x0a0b0c0d0e0f
	shortSeq, shortAck = 0x040506, 0x0d0e0f
	fdpz               = 0x6664707a
)

// diagrams holds each type as RFC 4340 §5.1 to §5.7 and RFC 5596 §2.2.1 draw
// it, and as draft-phelan-dccp-natencap-02 §3.2 does, a 32-bit row at a time.
// The first row, ports 50000 and 5001, is left out. The checksum is zero, as
// RFC 6773 §3.3 sends it.
var diagrams = []struct {
	name        string
	packet      Packet
	native, nat string
}{
	{
		"Request", Packet{Type: Request, Seq: seq, Service: fdpz},
		"05000000 01000102 03040506 6664707a",
		"04000102 03040506 6664707a",
	},
	{
		"Response with Confirm L(CCID, 2, 2 3)",
		Packet{Type: Response, Seq: seq, Ack: ack, Service: fdpz, Options: []byte{0, 0, 33, 6, 1, 2, 2, 3}},
		"09000000 03000102 03040506 00000a0b 0c0d0e0f 6664707a 00002106 01020203",
		"08010102 03040506 00000a0b 0c0d0e0f 6664707a 00002106 01020203",
	},
	{
		"Data with CCVal", Packet{Type: Data, CCVal: 13, Seq: seq, Payload: []byte("abcde")},
		"04d00000 05000102 03040506 61626364 65",
		"03d20102 03040506 61626364 65",
	},
	{
		"empty Data", Packet{Type: Data, Seq: seq},
		"04000000 05000102 03040506",
		"03020102 03040506",
	},
	{
		"Ack", Packet{Type: Ack, Seq: seq, Ack: ack},
		"06000000 07000102 03040506 00000a0b 0c0d0e0f",
		"05030102 03040506 00000a0b 0c0d0e0f",
	},
	{
		"DataAck", Packet{Type: DataAck, Seq: seq, Ack: ack, Options: []byte{38, 4, 0, 0xc1}, Payload: []byte("a")},
		"07000000 09000102 03040506 00000a0b 0c0d0e0f 260400c1 61",
		"06040102 03040506 00000a0b 0c0d0e0f 260400c1 61",
	},
	{
		"CloseReq", Packet{Type: CloseReq, Seq: seq, Ack: ack},
		"06000000 0b000102 03040506 00000a0b 0c0d0e0f",
		"05050102 03040506 00000a0b 0c0d0e0f",
	},
	{
		"Close", Packet{Type: Close, Seq: seq, Ack: ack},
		"06000000 0d000102 03040506 00000a0b 0c0d0e0f",
		"05060102 03040506 00000a0b 0c0d0e0f",
	},
	{
		"Reset with text",
		Packet{Type: Reset, Seq: seq, Ack: ack, ResetCode: ResetOptionError, ResetData: [3]byte{34, 6, 1}, Payload: []byte("no")},
		"07000000 0f000102 03040506 00000a0b 0c0d0e0f 05220601 6e6f",
		"06070102 03040506 00000a0b 0c0d0e0f 05220601 6e6f",
	},
	{
		"Sync", Packet{Type: Sync, Seq: seq, Ack: ack},
		"06000000 11000102 03040506 00000a0b 0c0d0e0f",
		"05080102 03040506 00000a0b 0c0d0e0f",
	},
	{
		"SyncAck", Packet{Type: SyncAck, Seq: seq, Ack: ack},
		"06000000 13000102 03040506 00000a0b 0c0d0e0f",
		"05090102 03040506 00000a0b 0c0d0e0f",
	},
	{
		"Listen", Packet{Type: Listen, Service: fdpz},
		"05000000 15000000 00000000 6664707a",
		"040a0000 00000000 6664707a",
	},
	{"short Data", Packet{Type: Data, Short: true, Seq: shortSeq, Payload: []byte("a")}, "03000000 04040506 61", ""},
	{"short Ack", Packet{Type: Ack, Short: true, Seq: shortSeq, Ack: shortAck}, "04000000 06040506 000d0e0f", ""},
	{"short DataAck", Packet{Type: DataAck, Short: true, Seq: shortSeq, Ack: shortAck}, "04000000 08040506 000d0e0f", ""},
	{
		// PChecksum: c350+1389+0402+0102+0304+0506 = e3e7, inverted.
		"no data covered", Packet{Type: Data, Partial: true, Seq: seq, Payload: []byte("abcde")},
		"04010000 05000102 03040506 61626364 65",
		"04020102 03040506 00001c18 61626364 65",
	},
	{
		"four bytes covered", Packet{Type: Data, Partial: true, Coverage: 4, Seq: seq, Payload: []byte("abcde")},
		"04020000 05000102 03040506 61626364 65", "",
	},
	{
		// PChecksum: e3e7+0003+6162+6300 = 1a84c, folded to a84d, inverted.
		"odd coverage", Packet{Type: Data, Partial: true, Coverage: 3, Seq: seq, Payload: []byte("abcde")},
		"", "04020102 03040506 000357b2 61626364 65",
	},
	{
		// PChecksum: c350+1389+0604+0102+0304+0506+0a0b+0c0d+0e0f = 10a10, folded to 0a11, inverted.
		"extension header before the acknowledgement", Packet{Type: DataAck, Partial: true, Seq: seq, Ack: ack, Payload: []byte("a")},
		"", "06040102 03040506 0000f5ee 00000a0b 0c0d0e0f 61",
	},
}

func withPorts(rows string) []byte { return words("c3501389 " + rows) }

func encode(p Packet, encap Encap, prefix []byte) []byte {
	if encap == EncapNAT {
		return p.AppendNAT(prefix)
	}
	return p.Append(prefix)
}

func decode(b []byte, encap Encap, zeroUDPChecksum bool) (Packet, error) {
	p := stale()
	var err error
	if encap == EncapNAT {
		err = p.DecodeNAT(b, zeroUDPChecksum)
	} else {
		err = p.Decode(b)
	}
	return p, err
}

func TestPacketsAreLaidOutAsTheTextsDrawThem(t *testing.T) {
	for _, d := range diagrams {
		d.packet.SrcPort, d.packet.DstPort = 50000, 5001
		for encap, rows := range map[Encap]string{EncapRaw: d.native, EncapNAT: d.nat} {
			if rows == "" {
				continue
			}
			want := withPorts(rows)
			if got := encode(d.packet, encap, nil); !bytes.Equal(got, want) {
				t.Errorf("%s, %v: encoded %x, want %x", d.name, encap, got, want)
			}
			if got, err := decode(want, encap, d.packet.Partial); err != nil || !same(got, d.packet) {
				t.Errorf("%s, %v: decoded %+v, %v; want %+v", d.name, encap, got, err, d.packet)
			}
		}
	}
}

func TestOptionsArePaddedToAWord(t *testing.T) {
	p := Packet{SrcPort: 50000, DstPort: 5001, Type: Data, Seq: seq, Options: []byte{2}, Payload: []byte("a")}
	if got, want := p.Append(nil), withPorts("05000000 05000102 03040506 02000000 61"); !bytes.Equal(got, want) {
		t.Errorf("encoded %x, want %x", got, want)
	}
}

func TestShortPacketsKeepTheLow24Bits(t *testing.T) {
	p := Packet{SrcPort: 50000, DstPort: 5001, Type: Ack, Short: true, Seq: seq, Ack: ack}
	if got, want := p.Append(nil), withPorts("04000000 06040506 000d0e0f"); !bytes.Equal(got, want) {
		t.Errorf("encoded %x, want %x", got, want)
	}
}

// RFC 6773 §3.3 wants the checksum ignored too; a native link checks it apart.
func TestDecodeIgnoresReservedBitsAndTheChecksum(t *testing.T) {
	for rows, want := range map[string]Packet{
		"0600dead e7ff0102 03040506 ffff0a0b 0c0d0e0f": {Type: Ack, Seq: seq, Ack: ack},
		"0400dead e6040506 ff0d0e0f":                   {Type: Ack, Short: true, Seq: shortSeq, Ack: shortAck},
	} {
		want.SrcPort, want.DstPort = 50000, 5001
		if got, err := decode(withPorts(rows), EncapUDP, false); err != nil || !same(got, want) {
			t.Errorf("%s: decoded %+v, %v", rows, got, err)
		}
	}
}

func TestMalformedPacketsAreRefusedWithTheirReason(t *testing.T) {
	for _, c := range []struct {
		name            string
		encap           Encap
		zeroUDPChecksum bool
		rows            string
		want            error
	}{
		{"eleven bytes", EncapRaw, false, "03000000 040405", ErrTruncated},
		{"type 11", EncapRaw, false, "04000000 17000102 03040506", ErrType},
		{"type 15", EncapRaw, false, "04000000 1f000102 03040506", ErrType},
		{"X=1 in twelve bytes", EncapRaw, false, "03000000 05000102", ErrDataOffset},
		{"Data Offset 0", EncapRaw, false, "00000000 05000102 03040506", ErrDataOffset},
		{"Data Offset past the end", EncapRaw, false, "05000000 05000102 03040506 616263", ErrDataOffset},
		{"Data Offset inside the acknowledgement", EncapRaw, false, "05000000 07000102 03040506 00000a0b 0c0d0e0f", ErrDataOffset},
		{"Listen with Data Offset 4", EncapRaw, false, "04000000 15000000 00000000 6664707a", ErrDataOffset},
		{"short Request", EncapRaw, false, "04000000 00040506 6664707a", ErrShortSeq},
		{"short Close", EncapRaw, false, "04000000 0c040506 000d0e0f", ErrShortSeq},
		{"short Sync", EncapRaw, false, "04000000 10040506 000d0e0f", ErrShortSeq},
		{"short Listen", EncapRaw, false, "05000000 14000000 6664707a 00000000", ErrShortSeq},
		{"CsCov past the end", EncapRaw, false, "04020000 05000102 03040506 616263", ErrCoverage},
		{"UDP Length 19", EncapNAT, false, "03020102 030405", ErrTruncated},
		{"UDP Length 23 with a zero checksum", EncapNAT, true, "04020102 03040506 00001c", ErrTruncated},
		{"zero checksum and no extension header", EncapNAT, true, "03020102 03040506 61626364", ErrDataOffset},
		{"options past the end", EncapNAT, false, "04020102 03040506 000000", ErrDataOffset},
		{"type 11", EncapNAT, false, "030b0102 03040506", ErrType},
		{"Checksum Coverage past the end", EncapNAT, true, "04020102 03040506 000657b2 61626364 65", ErrCoverage},
		{"damage inside the coverage", EncapNAT, true, "04020102 03040506 000357b2 6162ff64 65", ErrChecksum},
		{"damage to the header", EncapNAT, true, "04020102 03040507 000357b2 61626364 65", ErrChecksum},
		{"damage just outside an odd coverage", EncapNAT, true, "04020102 03040506 000357b2 616263ff ff", nil},
	} {
		if _, err := decode(withPorts(c.rows), c.encap, c.zeroUDPChecksum); !errors.Is(err, c.want) {
			t.Errorf("%s, %v: got %v, want %v", c.name, c.encap, err, c.want)
		}
	}
}

func TestAnyPacketSurvivesEncodingAfterAnyPrefix(t *testing.T) {
	r := seeded()
	for i := range 3000 {
		encap := Encap(i % 3)
		want, prefix := randomPacket(r, encap), randomBytes(r, r.IntN(8))
		b := encode(want, encap, bytes.Clone(prefix))
		got, err := decode(b[len(prefix):], encap, want.Partial)
		if err != nil || !same(got, want) || !bytes.HasPrefix(b, prefix) {
			t.Fatalf("%v: %+v came back as %+v, %v", encap, want, got, err)
		}
	}
}

func TestAQuoteNeedsTheGenericHeaderAndNoMore(t *testing.T) {
	r := seeded()
	for i := range 600 {
		encap := Encap(i % 3)
		p := randomPacket(r, encap)
		b, needed := encode(p, encap, nil), 16
		if p.Short || encap == EncapNAT {
			needed = 12
		}
		var got Packet
		for n := range needed {
			if err := got.DecodeQuote(b[:n], encap); !errors.Is(err, ErrTruncated) {
				t.Fatalf("%v: quote %x gave %v", encap, b[:n], err)
			}
		}
		want := Packet{SrcPort: p.SrcPort, DstPort: p.DstPort, Type: p.Type, Short: p.Short, Seq: p.Seq}
		if err := got.DecodeQuote(b[:needed], encap); err != nil || !same(got, want) {
			t.Fatalf("%v: quote %x gave %+v, %v; want %+v", encap, b[:needed], got, err, want)
		}
	}
}

// FuzzDecode holds that nothing panics, and that what decodes can be sent again.
func FuzzDecode(f *testing.F) {
	for _, d := range diagrams {
		f.Add(withPorts(d.native), false, false)
		f.Add(withPorts(d.nat), true, d.packet.Partial)
	}
	f.Fuzz(func(t *testing.T, b []byte, nat, zeroUDPChecksum bool) {
		encap := EncapRaw
		if nat {
			encap = EncapNAT
		}
		ValidChecksum(b, client4, server4)
		var quote Packet
		quoteErr := quote.DecodeQuote(b, encap)
		p, err := decode(b, encap, zeroUDPChecksum)
		if err != nil {
			return
		}
		if quoteErr != nil || quote.Seq != p.Seq || quote.Type != p.Type {
			t.Errorf("%+v is quoted as %+v, %v", p, quote, quoteErr)
		}
		again := encode(p, encap, nil)
		if got, err := decode(again, encap, zeroUDPChecksum); err != nil || !same(got, p) || len(again) != len(b) {
			t.Errorf("%+v came back as %+v, %v", p, got, err)
		}
	})
}

func BenchmarkDecode(b *testing.B) {
	p := Packet{Type: DataAck, Seq: seq, Ack: ack, Payload: make([]byte, 1400)}
	packet := p.Append(nil)
	for b.Loop() {
		if err := p.Decode(packet); err != nil {
			b.Fatal(err)
		}
	}
}
