package wire

import "testing"

const lastSeq Seq = 1<<48 - 1

func TestSequenceNumbersWrapAt48Bits(t *testing.T) {
	if next, previous := lastSeq.Add(1), Seq(0).Add(-1); next != 0 || previous != lastSeq {
		t.Errorf("after the last comes %v, and before zero %v", next, previous)
	}
}

// nearAnEdge favours the places where 24 or 48 bits wrap.
func nearAnEdge(random uint64) Seq {
	return [...]Seq{0, 1 << 24, 1 << 47, Seq(random >> 16)}[random%4].Add(int64(random>>2%200) - 100)
}

func TestOrderAndDistanceHoldAcrossTheWrap(t *testing.T) {
	r := seeded()
	for range 10000 {
		s, n := nearAnEdge(r.Uint64()), r.Int64N(1<<r.IntN(48))
		later := s.Add(n)
		if later.Sub(s) != n || s.Sub(later) != -n || s.Before(later) != (n > 0) || later.After(s) != (n > 0) ||
			later.Before(s) || s.After(later) {
			t.Fatalf("%v and %v, %d apart, are out of order", s, later, n)
		}
		if !s.Within(s, later) || !later.Within(s, later) || !s.Add(n/2).Within(s, later) ||
			s.Add(-1).Within(s, later) || later.Add(1).Within(s, later) {
			t.Fatalf("the window from %v to %v has wrong edges", s, later)
		}
	}
}

func TestAShortNumberExtendsToTheNearestLongOne(t *testing.T) {
	r := seeded()
	for range 10000 {
		ref, distance := nearAnEdge(r.Uint64()), r.Int64N(1<<r.IntN(24))
		for _, want := range []Seq{ref.Add(distance), ref.Add(-distance)} {
			if got := (want & 0xffffff).Extend(ref); got != want {
				t.Fatalf("%v extended from %v gives %v", want, ref, got)
			}
		}
	}
}
