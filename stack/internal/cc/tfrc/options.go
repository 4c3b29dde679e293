package tfrc

import (
	"math"
	"time"

	"github.com/dccptun/dccptun/stack/internal/cc"
	"github.com/dccptun/dccptun/stack/wire"
)

const (
	optRTTEstimate    wire.OptionType = 128
	optLossEventRate  wire.OptionType = 192
	optLossIntervals  wire.OptionType = 193
	optReceiveRate    wire.OptionType = 194
	optDroppedPackets wire.OptionType = 195

	// noLoss is the Loss Event Rate before the first loss.
	noLoss = math.MaxUint32
	// rttTooLong is the RTT Estimate for more than 16.7 s.
	rttTooLong = 1<<24 - 1

	// A Loss Interval is three lengths of three bytes. The Loss Length yields
	// its top bit to the ECN Nonce Echo, which is historic (RFC 8311).
	lengthSize    = 3
	intervalSize  = 3 * lengthSize
	maxLength     = 1<<24 - 1
	maxLossLength = 1<<23 - 1

	// ndupack is how many later packets show that one is lost.
	ndupack = 3
)

func appendLength(b []byte, n int64) []byte {
	n = min(n, maxLength)
	return append(b, byte(n>>16), byte(n>>8), byte(n))
}

func readLength(b []byte) uint32 { return uint32(b[0])<<16 | uint32(b[1])<<8 | uint32(b[2]) }

// appendRTTEstimate uses the shortest form that holds rtt (RFC 6323 §3.2.1).
func appendRTTEstimate(b []byte, rtt time.Duration) []byte {
	micros := uint64(min((rtt+time.Microsecond-1)/time.Microsecond, rttTooLong))
	size := 1
	for micros>>(8*size) != 0 {
		size++
	}
	return wire.AppendUintOption(b, optRTTEstimate, micros, size)
}

// reportedInterval is a loss interval as the sender learns of it.
type reportedInterval struct {
	start                         wire.Seq
	lossLength, dataLength, drops uint32
}

// report gathers the options of one packet for the sender.
type report struct {
	hasReceiveRate bool
	receiveRate    uint32
	// meanInterval is the Loss Event Rate option's value, or zero.
	meanInterval uint32

	// intervals are newest first. Their starts count back from zero, which
	// stands for the packet after the one acknowledged.
	intervals  [keptIntervals]reportedInterval
	count      int
	dropCounts [keptIntervals]uint32
	dropsKnown int
}

// isFeedback reports whether the packet may set the rate. RFC 4342 §6 asks for
// Loss Intervals and Elapsed Time too, which Linux does not send.
func (r *report) isFeedback() bool {
	return r.hasReceiveRate && (r.meanInterval != 0 || r.count > 0)
}

func (r *report) take(o wire.Option, smallPackets bool) cc.Verdict {
	switch size := len(o.Data); {
	case o.Type == optReceiveRate && size == 4:
		r.hasReceiveRate, r.receiveRate = true, uint32(o.Uint())
	case o.Type == optLossEventRate && size == 4 && o.Uint() != 0:
		r.meanInterval = uint32(o.Uint())
	case o.Type == optLossIntervals && size > 1 && size%intervalSize == 1:
		return r.takeIntervals(o.Data[0], o.Data[1:])
	case o.Type == optDroppedPackets && smallPackets && size > 0 && size%lengthSize == 0:
		for b := o.Data; len(b) > 0 && r.dropsKnown < keptIntervals; b = b[lengthSize:] {
			r.dropCounts[r.dropsKnown] = readLength(b)
			r.dropsKnown++
		}
	default:
		return cc.Ignored
	}
	return cc.Processed
}

// takeIntervals reads a Loss Intervals option (RFC 4342 §8.6.1).
func (r *report) takeIntervals(skip byte, b []byte) cc.Verdict {
	if skip > ndupack || (skip != 0 && r.count > 0) {
		return cc.Ignored
	}
	count, end := r.count, wire.Seq(0).Add(-int64(skip))
	for ; len(b) > 0 && count < keptIntervals; b = b[intervalSize:] {
		if count > 0 {
			newer := r.intervals[count-1]
			if newer.lossLength == 0 {
				return cc.Ignored // Only the first interval begins without a loss.
			}
			end = newer.start
		}
		lossLength, dataLength := readLength(b[lengthSize:])&maxLossLength, readLength(b[2*lengthSize:])
		length := readLength(b) + lossLength
		if lossLength > 0 {
			dataLength = min(dataLength, length)
		}
		r.intervals[count] = reportedInterval{end.Add(-int64(length)), lossLength, dataLength, lossLength}
		count++
	}
	r.count = count
	return cc.Processed
}

// intervalsBefore returns the intervals with their true starts and Drop Counts.
func (r *report) intervalsBefore(ack wire.Seq) []reportedInterval {
	for i := range r.count {
		interval := &r.intervals[i]
		interval.start = ack.Add(1 + interval.start.Sub(0))
		if i < r.dropsKnown {
			interval.drops = min(r.dropCounts[i], interval.lossLength)
		}
	}
	return r.intervals[:r.count]
}
