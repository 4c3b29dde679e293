package ackvec

import (
	"slices"

	"github.com/dccptun/dccptun/stack/wire"
)

const (
	// maxRuns bounds the runs of lost and marked packets, and those of drops.
	maxRuns = 512
	// lateRuns is how many runs outlive their report, so that a very late
	// packet is still told from a duplicate.
	lateRuns = 32
	// maxReports bounds our reports that await the peer's acknowledgement.
	maxReports = 256
)

// History is the receiver's record of the peer's packets.
type History struct {
	// gsr is the greatest sequence number received, and tail the oldest that
	// the peer may not have heard about.
	gsr, tail wire.Seq
	gaps      runs
	drops     runs
	reports   []report
}

// report says that our packet seq described everything up to covered.
type report struct{ seq, covered wire.Seq }

// Init starts a history whose first packet will be isr.
func (h *History) Init(isr wire.Seq) { *h = History{gsr: isr.Add(-1), tail: isr} }

// GSR returns the greatest sequence number received.
func (h *History) GSR() wire.Seq { return h.gsr }

// Missing reports whether a packet up to GSR has yet to arrive. One that is too
// old to be remembered counts as arrived, so nothing is delivered twice.
func (h *History) Missing(seq wire.Seq) bool {
	i := h.gaps.find(seq)
	return i < len(h.gaps) && h.gaps[i].kind == stateMissing && !seq.Before(h.gaps[i].first)
}

// Add records a packet that is beyond GSR or Missing.
func (h *History) Add(seq wire.Seq, marked bool) {
	switch ahead := seq.Sub(h.gsr); {
	case ahead == 1:
		h.gsr = seq
	case ahead > 1:
		h.gaps.add(h.gsr.Add(1), seq.Add(-1), stateMissing)
		h.gsr = seq
	default:
		h.gaps.remove(seq, stateMissing)
		h.reopen(seq)
	}
	if marked {
		h.gaps.add(seq, seq, stateMarked)
	}
	if excess := len(h.gaps) - maxRuns; excess > 0 {
		// Forgotten losses must not be reported as received.
		h.advanceTail(h.gaps[excess-1].last)
		h.gaps = slices.Delete(h.gaps, 0, max(0, len(h.gaps)-maxRuns))
	}
}

// reopen keeps a late packet in the window: the reports so far called it
// missing (appendix A.3).
func (h *History) reopen(seq wire.Seq) {
	for i := range h.reports {
		if !h.reports[i].covered.Before(seq) {
			h.reports[i].covered = seq.Add(-1)
		}
	}
}

// Drop records that the data of a packet just added was discarded.
func (h *History) Drop(seq wire.Seq, why DropCode) {
	h.drops.add(seq, seq, uint8(why))
	if len(h.drops) > maxRuns {
		h.advanceTail(h.drops[0].last)
		h.drops = slices.Delete(h.drops, 0, 1)
	}
}

// AppendVector adds Ack Vector options, counting back from GSR, with at most
// room bytes of runs.
func (h *History) AppendVector(b []byte, room int) []byte {
	oldest := h.tail
	if oldest.After(h.gsr) {
		oldest = h.gsr
	}
	e := encoder{option: wire.OptAckVector0, room: room}
	return e.appendRuns(b, h.gaps, h.gsr, oldest, code{stateReceived, 64},
		func(state uint8) code { return code{state << 6, 64} })
}

// AppendDropped adds a Data Dropped option if there is a drop to report. Those
// before floor are forgotten, since a CCID 3 sender need never acknowledge them.
func (h *History) AppendDropped(b []byte, floor wire.Seq, room int) []byte {
	if floor.Before(h.tail) {
		floor = h.tail
	}
	if h.drops = slices.Delete(h.drops, 0, h.drops.find(floor)); len(h.drops) == 0 {
		return b
	}
	if floor.Before(h.drops[0].first) {
		floor = h.drops[0].first
	}
	e := encoder{option: wire.OptDataDropped, room: room}
	b = e.appendRuns(b, h.drops, h.gsr, floor, code{0, 128},
		func(why uint8) code { return code{0x80 | why<<4, 16} })
	if leftOut := h.gsr.Add(-e.described); !leftOut.Before(floor) {
		// An Ack Vector that reached further would call dropped packets delivered.
		h.advanceTail(leftOut)
	}
	return b
}

// Reported notes that our packet seq carries the history up to GSR.
func (h *History) Reported(seq wire.Seq) {
	if len(h.reports) == maxReports {
		// Replace the newest: the oldest are next to be acknowledged.
		h.reports = h.reports[:maxReports-1]
	}
	h.reports = append(h.reports, report{seq, h.gsr})
}

// Acknowledged shrinks the window by the newest of our reports that the peer
// has seen (§11.1).
func (h *History) Acknowledged(r *Report) {
	n := 0
	for n < len(h.reports) && !h.reports[n].seq.After(r.Ack) {
		n++
	}
	for i := n - 1; i >= 0; i-- {
		if r.received(h.reports[i].seq) {
			h.advanceTail(h.reports[i].covered)
			break
		}
	}
	h.reports = slices.Delete(h.reports, 0, n)
}

func (h *History) advanceTail(covered wire.Seq) {
	if !covered.Before(h.tail) {
		h.tail = covered.Add(1)
		h.gaps = slices.Delete(h.gaps, 0, max(0, h.gaps.find(h.tail)-lateRuns))
	}
}
