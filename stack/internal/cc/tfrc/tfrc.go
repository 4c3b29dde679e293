// Package tfrc is TCP-Friendly Rate Control (RFC 5348) as DCCP uses it: CCID 3
// (RFC 4342), its variant for small packets, CCID 4 (RFC 5622, RFC 4828), and
// the Sender RTT Estimate (RFC 6323).
//
// The sender counts rates in packets a second, as RFC 4342 §5.3 allows, so that
// a change in the size of datagrams does not stall it.
package tfrc

import (
	"math"
	"time"

	"github.com/dccptun/dccptun/stack/internal/cc"
)

const (
	// timerSlack is how late a real timer may fire without costing throughput.
	timerSlack = 2 * time.Millisecond
	// minRTT is the shortest round trip that the sender works with. No timer
	// paces more finely, and a longer round trip only makes TFRC gentler.
	minRTT = timerSlack
	// maxBackoff is t_mbi: at least one packet may leave in this time.
	maxBackoff = 64 * time.Second

	// quartersPerRTT is how far the window counter moves in a round trip, and
	// maxCounterStep how far between two packets (RFC 4342 §8.1).
	quartersPerRTT = 4
	maxCounterStep = 5
	counterMask    = 15

	// smallPacketCCID is TFRC-SP, which lets small packets have the bytes a
	// second of nominalSize ones, less their headers (RFC 5622 §5).
	smallPacketCCID = 4
	nominalSize     = 1460
	nominalHeader   = 36
)

// weights are those of the loss intervals, newest first (RFC 5348 §5.4).
var weights = [...]float64{1, 1, 1, 1, 0.8, 0.6, 0.4, 0.2}

// keptIntervals counts the open loss interval and the closed ones behind it.
const keptIntervals = len(weights) + 1

// packetsPerRTT is the throughput equation at loss event rate p > 0 (RFC 5348 §3.1).
func packetsPerRTT(p float64) float64 { return 1 / (math.Sqrt(2*p/3) * timeoutFactor(p)) }

// timeoutFactor is by how much TCP's timeouts divide the rate, with t_RTO = 4R.
func timeoutFactor(p float64) float64 { return 1 + 9*p*(1+32*p*p) }

// intervalFor inverts the equation: it returns the loss interval at which a
// sender may send so many packets a round trip (RFC 5348 §6.3.1).
func intervalFor(packets float64) float64 {
	low, high := 1.0, float64(maxLength)
	for high > low*1.001 {
		if middle := math.Sqrt(low * high); packetsPerRTT(1/middle) < packets {
			low = middle
		} else {
			high = middle
		}
	}
	return low
}

// meanInterval is the weighted mean of the lengths of loss intervals, the open
// one first. That one counts only if useOpen is set and it raises the mean.
func meanInterval(lengths []float64, useOpen bool) float64 {
	if len(lengths) == 1 {
		return max(lengths[0], 1)
	}
	var withOpen, closed, total float64
	for i, weight := range weights[:len(lengths)-1] {
		withOpen += lengths[i] * weight
		closed += lengths[i+1] * weight
		total += weight
	}
	if useOpen {
		closed = max(closed, withOpen)
	}
	return max(closed/total, 1)
}

// smallPacketGain is how many packets of this size CCID 4 may send for each one
// that the equation allows.
func smallPacketGain(p *cc.Params, size float64) float64 {
	nominal := nominalSize
	if p.MaxDatagram > 0 {
		nominal = min(nominal, p.MaxDatagram)
	}
	return float64(nominal) / (size + nominalHeader)
}

// smooth moves an average a tenth of the way to a sample (RFC 5348 §4.3).
func smooth[T time.Duration | float64](average, sample T) T {
	if average == 0 {
		return sample
	}
	return average + (sample-average)/10
}

// countedSize is a datagram's share of a rate. An empty one counts as a byte,
// or a flow of them would seem not to arrive.
func countedSize(size int) int { return max(size, 1) }
