package wire

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"testing"
)

// The IPv4 addresses add up to 18403, and the IPv6 ones to 5b75. The protocol
// adds 0021.
func TestChecksumsMatchSumsDoneOnPaper(t *testing.T) {
	const request = "05000000 01000102 03040506 6664707a" // with the ports, 1bcc3
	for _, c := range []struct {
		rows     string
		src, dst netip.Addr
		want     uint16
	}{
		{request, client4, server4, ^uint16(0x40fe)},                                  // 1bcc3+18403+0021+0014 = 340fb
		{request, client6, server6, ^uint16(0x186f)},                                  // 1bcc3+5b75+0021+0014 = 2186d
		{"04000000 05000102 03040506 61626364 65", client4, server4, ^uint16(0x96e7)}, // odd: 212ab+18403+0021+0015 = 396e4
		{"04020000 05000102 03040506 61626364 65", client4, server4, ^uint16(0x31e9)}, // CsCov 2: 1adad+18403+0021+0015 = 331e6
	} {
		b := withPorts(c.rows)
		SetChecksum(b, c.src, c.dst)
		if got := binary.BigEndian.Uint16(b[6:]); got != c.want || !ValidChecksum(b, c.src, c.dst) {
			t.Errorf("%s from %v: checksum %04x, want %04x and valid", c.rows, c.src, got, c.want)
		}
	}
}

// plainSum is the definition in §9.1, a word at a time.
func plainSum(b []byte) uint16 {
	var s uint32
	for word := range slices.Chunk(b, 2) {
		s += uint32(word[0]) << 8
		if len(word) == 2 {
			s += uint32(word[1])
		}
		s = s>>16 + s&0xffff
	}
	return uint16(s)
}

func sumsAgree(t *testing.T, b []byte) {
	t.Helper()
	if fast, portable, want := fold(sum(b)), fold(portableSum(b)), plainSum(b); fast != want || portable != want {
		t.Fatalf("%d bytes: sum %04x, portable sum %04x, want %04x", len(b), fast, portable, want)
	}
}

func TestVectorAndPortableSumsMatchTheDefinitionAtEveryLengthAndAlignment(t *testing.T) {
	const longest = 1<<16 + 32
	r := seeded()
	carries := make([]byte, longest)
	for i := range carries {
		carries[i] = [...]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xfe, 0, 1}[r.IntN(8)]
	}
	for _, data := range [][]byte{randomBytes(r, longest), carries, bytes.Repeat([]byte{0xff}, longest), make([]byte, longest)} {
		for n := range 1600 {
			sumsAgree(t, data[r.IntN(32):][:n])
		}
		sumsAgree(t, data[1:][:1<<16-1])
	}
}

func FuzzSum(f *testing.F) {
	f.Add(bytes.Repeat([]byte{0xff}, 301))
	f.Fuzz(sumsAgree)
}

func TestTheChecksumCatchesAFlippedBitExactlyWhereItCovers(t *testing.T) {
	r := seeded()
	for range 3000 {
		p := randomPacket(r, EncapRaw)
		b := p.Append(nil)
		SetChecksum(b, client6, server6)
		if !ValidChecksum(b, client6, server6) || ValidChecksum(b, client6, client6) {
			t.Fatalf("%+v: the checksum must hold for its own addresses alone", p)
		}
		covered := len(b)
		if p.Partial {
			covered += int(p.Coverage) - len(p.Payload)
		}
		at := 6 + r.IntN(len(b)-6) // past Data Offset and CsCov, which move the coverage
		b[at] ^= 1 << r.IntN(8)
		if valid := ValidChecksum(b, client6, server6); valid != (at >= covered) {
			t.Fatalf("%d bytes covered, byte %d damaged: valid is %v", covered, at, valid)
		}
	}
}

func BenchmarkSum(b *testing.B) {
	for _, size := range []int{64, 256, 1400, 9000} {
		data := randomBytes(seeded(), size)
		run := func(name string, f func([]byte) uint64) {
			b.Run(fmt.Sprintf("%s/%d", name, size), func(b *testing.B) {
				b.SetBytes(int64(size))
				for b.Loop() {
					f(data)
				}
			})
		}
		run("portable", portableSum)
		run("best", sum)
	}
}
