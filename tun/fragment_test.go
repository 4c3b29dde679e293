package tun

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"
)

func TestFragmentsInAnyOrderMakeTheLargestPacket(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for dst, size := range map[netip.Addr]int{our4: 65515, our6: 65535} {
		whole := payload(size)
		var pieces [][]byte
		for start := 0; start < size; start += 552 {
			pieces = append(pieces, piece(dst, 7, whole, start, min(start+552, size)))
		}
		random.Shuffle(len(pieces), func(i, j int) { pieces[i], pieces[j] = pieces[j], pieces[i] })
		got := received(pieces...)
		if len(got.packets) != 1 || !bytes.Equal((<-got.packets).Data, whole) {
			t.Errorf("%v: not reassembled; drops %v", dst, got.drops)
		}
	}
}

func TestConflictingFragmentsCondemnTheirPacket(t *testing.T) {
	whole := payload(32)
	for _, dst := range []netip.Addr{our4, our6} {
		part := func(start, end int) []byte { return piece(dst, 1, whole, start, end) }
		var crumbs [][]byte
		for i := range maxFragments + 1 {
			crumbs = append(crumbs, piece(dst, 1, payload(8*(maxFragments+1)), 8*i, 8*i+8))
		}
		for _, c := range []struct {
			name             string
			packets          [][]byte
			reason           drop
			count, delivered int
		}{
			{"duplicate", [][]byte{part(0, 16), part(0, 16), part(16, 32)}, dropFragmentDuplicate, 1, 1},
			{"rewritten", [][]byte{part(0, 16), spoil(part(0, 16), len(part(0, 16))-1), part(16, 32)}, dropFragmentOverlap, 2, 0},
			{"overlap", [][]byte{part(0, 16), part(8, 24), part(16, 32)}, dropFragmentOverlap, 2, 0},
			{"beyond the end", [][]byte{part(16, 32), piece(dst, 1, payload(48), 32, 40), part(0, 16)}, dropFragmentInvalid, 2, 0},
			{"early end", [][]byte{part(16, 24), piece(dst, 1, whole[:16], 8, 16), part(0, 8)}, dropFragmentInvalid, 2, 0},
			{"too many", crumbs, dropFragmentLimit, maxFragments + 1, 0},
		} {
			got := received(c.packets...)
			if len(got.packets) != c.delivered || !maps.Equal(got.drops, map[string]int{string(c.reason): c.count}) {
				t.Errorf("%s to %v: %d packets, drops %v", c.name, dst, len(got.packets), got.drops)
			}
		}
	}
}

// half is one of a packet's two fragments.
func half(id uint32, second bool, class uint8) *datagram {
	d := &datagram{src: peer4, dst: our4, id: id, payload: payload(8), more: !second, trafficClass: class}
	if second {
		d.offset = 8
	}
	return d
}

func TestFragmentsExpire(t *testing.T) {
	for wait, want := range map[time.Duration]bool{fragmentLifetime - 1: true, fragmentLifetime: false} {
		var r reassembler
		start, room := time.Unix(0, 0), make([]byte, 16)
		r.add(half(1, false, 0), room, start)
		if complete, lost := r.add(half(1, true, 0), room, start.Add(wait)); complete != want || (lost.expired == 0) != want {
			t.Errorf("after %v: complete %v, lost %+v", wait, complete, lost)
		}
	}
}

func TestTheOldestAssemblyGivesWay(t *testing.T) {
	var r reassembler
	room := make([]byte, 16)
	for id := range uint32(maxAssemblies + 1) {
		_, lost := r.add(half(id, false, 0), room, time.Unix(0, int64(id)))
		if evicted := lost == (losses{reason: dropFragmentLimit, count: 1}); evicted != (id == maxAssemblies) {
			t.Fatalf("packet %d: lost %+v", id, lost)
		}
	}
	for id := maxAssemblies; id >= 0; id-- {
		if complete, _ := r.add(half(uint32(id), true, 0), room, time.Unix(1, 0)); complete != (id > 0) {
			t.Errorf("packet %d: complete %v", id, complete)
		}
	}
}

func TestReassemblyKeepsACongestionMark(t *testing.T) {
	for _, c := range []struct {
		first, second, want uint8
		complete            bool
	}{{0xba, 0xba, 0xba, true}, {0xba, 0xbb, 0xbb, true}, {0xb8, 0xbb, 0, false}} {
		var r reassembler
		room, last := make([]byte, 16), half(1, true, c.second)
		r.add(half(1, false, c.first), room, time.Time{})
		if complete, _ := r.add(last, room, time.Time{}); complete != c.complete || complete && last.trafficClass != c.want {
			t.Errorf("%+v: complete %v, class %#x", c, complete, last.trafficClass)
		}
	}
}

// Each fragment's bytes follow from its packet and place, so a hole, or data
// left by an earlier packet, shows.
func FuzzReassembly(f *testing.F) {
	f.Add([]byte{2, 0, 16, 0, 0, 2, 5, 0})
	f.Add([]byte{3, 0, 8, 0, 2, 1, 8, 9, 1, 1, 8, 40, 0, 2, 8, 0})
	f.Fuzz(func(t *testing.T, script []byte) {
		var r reassembler
		var now time.Time
		room, pattern := make([]byte, maxLength), payload(4096)
		for ; len(script) >= 4; script = script[4:] {
			id, offset := uint32(script[0]>>2|script[0]&1<<6), int(script[1])*8
			d := datagram{src: peer6, dst: our6, id: id, more: script[0]&2 != 0, offset: offset, payload: pattern[int(id)+offset:][:script[2]]}
			now = now.Add(time.Duration(script[3]) * time.Second)
			if complete, _ := r.add(&d, room, now); complete && !bytes.HasPrefix(pattern[id:], d.payload) {
				t.Fatalf("packet %d came out as % x", id, d.payload)
			}
		}
	})
}
