package tfrc

import (
	"time"

	"github.com/dccptun/dccptun/stack/internal/cc"
)

// rateMeter measures the receive rate over the latest round trip, whenever
// feedback was last sent (RFC 4342 errata 610 and 611). It sums packets in
// slots of a quarter round trip, newest first.
type rateMeter [2 * quartersPerRTT]struct {
	first, last cc.Time
	tally
}

func (m *rateMeter) add(now cc.Time, size int, rtt time.Duration) {
	if m[0].packets == 0 || now-m[0].first >= rtt/quartersPerRTT {
		copy(m[1:], m[:])
		m[0].first, m[0].tally = now, tally{}
	}
	m[0].last = now
	m[0].add(size)
}

// rates returns what arrived each second in the round trip that ends with the
// latest packet.
func (m *rateMeter) rates(rtt time.Duration) (packets, bytes float64) {
	from := m[0].last - rtt
	for _, slot := range m {
		if slot.packets == 0 || slot.last <= from {
			break
		}
		share := 1.0
		if slot.first <= from {
			// Take the slot's packets as evenly spaced; the first lies outside.
			n := float64(slot.packets)
			share = float64(slot.last-from) / float64(slot.last-slot.first) * (n - 1) / n
		}
		packets += share * float64(slot.packets)
		bytes += share * float64(slot.bytes)
	}
	return packets / rtt.Seconds(), bytes / rtt.Seconds()
}

// counterClock follows the sender's window counter, and infers the round trip
// from it (RFC 4342 §8.1).
type counterClock struct {
	// counter is the newest value, counted on past 15.
	counter uint32
	// firstSeen[d] is when counter-d first arrived, or zero.
	firstSeen [quartersPerRTT + 1]cc.Time
	rtt       time.Duration
}

// advance takes the CCVal of the newest data packet.
func (c *counterClock) advance(now cc.Time, ccval uint8) {
	step := int((uint32(ccval) - c.counter) & counterMask)
	if step == 0 && c.firstSeen[0] != 0 {
		return
	}
	c.counter += uint32(step)
	old := c.firstSeen
	c.firstSeen = [len(old)]cc.Time{now}
	if step == 0 || step > quartersPerRTT {
		return // A step of five may stand for any length of time.
	}
	copy(c.firstSeen[step:], old[:])
	for d := quartersPerRTT; d >= 2; d-- {
		if then := c.firstSeen[d]; then != 0 && now > then {
			c.rtt = smooth(c.rtt, min((now-then)*quartersPerRTT/time.Duration(d), maxBackoff))
			return
		}
	}
}

// counterOf returns the full value of an older packet's CCVal.
func (c *counterClock) counterOf(ccval uint8) uint32 {
	return c.counter - (c.counter-uint32(ccval))&counterMask
}

// unknownRTT is receiver_RTT until the sender names one (RFC 6323 §3.4).
const unknownRTT = 500 * time.Millisecond

// toldRTT is receiver_RTT, as kept from RTT Estimate options.
type toldRTT struct {
	rtt     time.Duration
	numeric bool
	// vagueSince is when the present round of options without a number began, or zero.
	vagueSince cc.Time
}

func (t *toldRTT) value() time.Duration {
	if t.rtt == 0 {
		return unknownRTT
	}
	return t.rtt
}

func (t *toldRTT) update(now cc.Time, micros uint32) {
	switch sample := time.Duration(micros) * time.Microsecond; {
	case micros != 0 && micros != rttTooLong:
		if t.numeric {
			sample = smooth(t.rtt, sample)
		}
		*t = toldRTT{rtt: sample, numeric: true}
	case t.vagueSince == 0:
		t.vagueSince = now
	case now-t.vagueSince > t.value():
		t.rtt, t.vagueSince = min(2*t.value(), maxBackoff), now
	}
}
