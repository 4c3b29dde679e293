package tfrc

import (
	"math"
	"slices"
	"time"

	"github.com/dccptun/dccptun/stack/internal/cc"
	"github.com/dccptun/dccptun/stack/wire"
)

// stamp places a packet in time, by its arrival and by the sender's window
// counter, which here counts on past 15.
type stamp struct {
	at      cc.Time
	counter uint32
}

// arrival is a packet as the loss history sees it.
type arrival struct {
	seq wire.Seq
	stamp
	// ndpCount is how many non-data packets came just before it.
	ndpCount     uint32
	data, marked bool
}

// interval is a loss interval (RFC 4342 §6.1).
type interval struct {
	began stamp
	// length and lossLength count sequence numbers, nonData those without a
	// datagram, and drops the data packets lost or marked.
	length, lossLength, nonData, drops int64
	// short is set once it has closed within two round trips.
	short bool
}

// lossHistory divides the packets received into loss intervals.
type lossHistory struct {
	// rtt is the sender's estimate, by which losses are grouped if it sends one.
	// Otherwise it is zero and window counters serve.
	rtt time.Duration
	// intervals are newest first. One more is kept than counts, in case the
	// newest is withdrawn.
	intervals []interval
	// settled is the newest packet that is part of an interval.
	settled arrival
	// pending holds, in order, the packets that have overtaken a missing one.
	pending []arrival
	// firstLength is the data length made up for the first interval, once it has closed.
	firstLength int64
	// changed is set when a loss event begins or is withdrawn.
	changed bool
}

func (h *lossHistory) started() bool { return len(h.intervals) > 0 }

func (h *lossHistory) hasLoss() bool { return len(h.intervals) > 1 }

func (h *lossHistory) add(a arrival) {
	if !h.started() {
		h.intervals = append(h.intervals, interval{})
		h.settled = arrival{seq: a.seq.Add(-1), stamp: a.stamp}
	}
	switch distance := a.seq.Sub(h.settled.seq); {
	case distance <= 0:
		h.fillHole(a)
		return
	case distance == 1 && len(h.pending) == 0:
		h.settle(a)
		return
	}
	i, found := slices.BinarySearchFunc(h.pending, a.seq, func(p arrival, seq wire.Seq) int { return int(p.seq.Sub(seq)) })
	if found {
		return
	}
	h.pending = slices.Insert(h.pending, i, a)
	// A mark does not wait for the holes before it (RFC 5348 §5.1).
	for len(h.pending) > 0 && (len(h.pending) >= ndupack || h.lostBefore(h.pending[0]) == 0 || (a.marked && a.seq.After(h.settled.seq))) {
		h.settleOldest()
	}
}

// lostBefore counts the packets missing before a that may have held data.
func (h *lossHistory) lostBefore(a arrival) int64 {
	return max(a.seq.Sub(h.settled.seq)-1-int64(a.ndpCount), 0)
}

func (h *lossHistory) settleOldest() {
	h.settle(h.pending[0])
	h.pending = slices.Delete(h.pending, 0, 1)
}

// settle adds a packet to the intervals, and gives up on those missing before it.
func (h *lossHistory) settle(a arrival) {
	missing, lost := a.seq.Sub(h.settled.seq)-1, h.lostBefore(a)
	if lost > 0 {
		// The first of them takes the counter of the packet before (RFC 4342
		// §10.2) and a time between its neighbours' (RFC 5348 §5.2).
		when := h.settled.stamp
		when.at += max(a.at-when.at, 0) / time.Duration(missing+1)
		h.addDrops(lost, when)
	}
	h.intervals[0].length += missing - lost
	h.intervals[0].nonData += missing - lost
	switch {
	case a.marked:
		h.addDrops(1, a.stamp)
	case a.data:
		h.intervals[0].length++
	default:
		h.intervals[0].length++
		h.intervals[0].nonData++
	}
	h.settled = a
}

func (h *lossHistory) addDrops(packets int64, when stamp) {
	if open := &h.intervals[0]; !h.hasLoss() || !h.within(1, open.began, when) {
		open.short = h.hasLoss() && h.within(2, open.began, when)
		h.intervals = slices.Insert(h.intervals[:min(len(h.intervals), keptIntervals)], 0, interval{began: when})
		h.changed = true
	}
	open := &h.intervals[0]
	open.length += packets
	open.drops += packets
	open.lossLength = open.length
}

// within reports whether b comes at most so many round trips after a.
func (h *lossHistory) within(roundTrips int, a, b stamp) bool {
	if h.rtt > 0 {
		return b.at-a.at <= time.Duration(roundTrips)*h.rtt
	}
	return int(int32(b.counter-a.counter)) <= roundTrips*quartersPerRTT
}

// fillHole takes a packet that was given up on. If it was all that the latest
// loss event consisted of, the event is withdrawn (RFC 5348 §5.1).
func (h *lossHistory) fillHole(a arrival) {
	open := &h.intervals[0]
	offset := open.length - 1 - h.settled.seq.Sub(a.seq)
	if !a.data || a.marked || offset < 0 || offset >= open.lossLength {
		return
	}
	if open.drops > 1 {
		open.drops--
		return
	}
	if len(h.intervals) == 2 && h.intervals[1].lossLength > 0 {
		return // Withdrawals have used up the history; the last event stays.
	}
	h.intervals[1].length += open.length
	h.intervals[1].nonData += open.nonData
	h.intervals = slices.Delete(h.intervals, 0, 1)
	h.changed = true
	if !h.hasLoss() {
		h.firstLength = 0
	}
}

// skipLength returns how many packets up to ack are in no interval, after
// giving up on any hole that the Loss Intervals option could not skip.
func (h *lossHistory) skipLength(ack wire.Seq) byte {
	for len(h.pending) > 0 && (ack.Sub(h.settled.seq) > ndupack || h.lostBefore(h.pending[0]) == 0) {
		h.settleOldest()
	}
	return byte(min(max(ack.Sub(h.settled.seq), 0), ndupack))
}

func (h *lossHistory) recent() []interval { return h.intervals[:min(len(h.intervals), keptIntervals)] }

func (h *lossHistory) dataLength(i interval) int64 {
	if i.lossLength == 0 {
		return h.firstLength
	}
	return max(i.length-i.nonData, 1)
}

// lossEventRate returns the value of that option: the mean interval, rounded up.
func (h *lossHistory) lossEventRate(smallPackets bool) uint64 {
	if !h.hasLoss() {
		return noLoss
	}
	var lengths [keptIntervals]float64
	for i, interval := range h.recent() {
		lengths[i] = float64(h.dataLength(interval))
		if smallPackets && interval.short && i > 0 {
			lengths[i] /= float64(interval.drops)
		}
	}
	useOpen := !smallPackets || !h.within(2, h.intervals[0].began, h.settled.stamp)
	// The weights are inexact in binary, which must not round a whole mean up.
	return uint64(min(math.Ceil(meanInterval(lengths[:len(h.recent())], useOpen)-1e-6), noLoss-1))
}

func (h *lossHistory) appendIntervals(b []byte, skip byte) []byte {
	b = append(b, byte(optLossIntervals), byte(3+intervalSize*len(h.recent())), skip)
	for _, interval := range h.recent() {
		b = appendLength(b, interval.length-interval.lossLength)
		b = appendLength(b, min(interval.lossLength, maxLossLength))
		b = appendLength(b, h.dataLength(interval))
	}
	return b
}

func (h *lossHistory) appendDropCounts(b []byte) []byte {
	b = append(b, byte(optDroppedPackets), byte(2+lengthSize*len(h.recent())))
	for _, interval := range h.recent() {
		b = appendLength(b, min(interval.drops, maxLossLength))
	}
	return b
}
