// Package ackvec keeps both sides of DCCP's acknowledgements (RFC 4340 §11.4
// and §11.7). [History] remembers what arrived and writes Ack Vector and Data
// Dropped options; [Flight] remembers what was sent and reads them.
package ackvec

import (
	"slices"

	"github.com/dccptun/dccptun/stack/wire"
)

// The states of an Ack Vector.
const (
	stateReceived = 0
	stateMarked   = 1
	stateMissing  = 3
)

// DropCode says why a received packet's data did not reach the application.
type DropCode uint8

// The Drop Codes that we send. Those above DropCorrupt are treated like it.
const (
	DropProtocol DropCode = iota
	DropNotListening
	DropReceiveBuffer
	DropCorrupt

	dropDeliveredCorrupt DropCode = 7
)

// run is consecutive packets with one Ack Vector state or Drop Code.
type run struct {
	first, last wire.Seq
	kind        uint8
}

// runs are disjoint and ascending. Ordinary packets lie between them, so a
// connection without loss keeps none.
type runs []run

// find returns the index of the first run that does not end before seq.
func (r runs) find(seq wire.Seq) int {
	i := len(r)
	for i > 0 && !r[i-1].last.Before(seq) {
		i--
	}
	return i
}

// add inserts a run that overlaps no other.
func (r *runs) add(first, last wire.Seq, kind uint8) {
	i := r.find(first)
	if i > 0 && (*r)[i-1].kind == kind && (*r)[i-1].last.Add(1) == first {
		(*r)[i-1].last = last
		return
	}
	*r = slices.Insert(*r, i, run{first, last, kind})
}

// remove takes seq out of its run, if that is of this kind.
func (r *runs) remove(seq wire.Seq, kind uint8) bool {
	i := r.find(seq)
	if i == len(*r) || (*r)[i].kind != kind || seq.Before((*r)[i].first) {
		return false
	}
	switch old := (*r)[i]; {
	case old.first == old.last:
		*r = slices.Delete(*r, i, i+1)
	case seq == old.first:
		(*r)[i].first = seq.Add(1)
	case seq == old.last:
		(*r)[i].last = seq.Add(-1)
	default:
		(*r)[i].last = seq.Add(-1)
		*r = slices.Insert(*r, i+1, run{seq.Add(1), old.last, kind})
	}
	return true
}

// code is how one kind of option writes a run: a byte is the prefix plus the
// length less one.
type code struct {
	prefix uint8
	span   int64
}

// encoder writes run-length bytes into as many options as they need.
type encoder struct {
	option wire.OptionType
	// room is how many more run bytes may be written, and used how many the
	// current option holds.
	room, used int
	// described counts the packets written so far.
	described int64
}

func (e *encoder) append(b []byte, c code, packets int64) []byte {
	for ; packets > 0 && e.room > 0; packets -= c.span {
		if e.used %= wire.MaxOptionData; e.used == 0 {
			b = append(b, byte(e.option), 2)
		}
		b[len(b)-e.used-1]++
		b = append(b, c.prefix|uint8(min(packets, c.span)-1))
		e.used++
		e.room--
		e.described += min(packets, c.span)
	}
	return b
}

// appendRuns encodes the packets from newest down to oldest.
func (e *encoder) appendRuns(b []byte, r runs, newest, oldest wire.Seq, ordinary code, codeOf func(kind uint8) code) []byte {
	for i := len(r) - 1; i >= 0 && !r[i].last.Before(oldest) && e.room > 0; i-- {
		b = e.append(b, ordinary, newest.Sub(r[i].last))
		b = e.append(b, codeOf(r[i].kind), min(r[i].last.Sub(r[i].first), r[i].last.Sub(oldest))+1)
		newest = r[i].first.Add(-1)
	}
	return e.append(b, ordinary, newest.Sub(oldest)+1)
}
