package tfrc

import (
	"time"

	"github.com/dccptun/dccptun/stack/internal/cc"
)

// reportedLosses is the sender's copy of the receiver's loss intervals.
type reportedLosses struct {
	intervals [keptIntervals]reportedInterval
	count     int
}

// update takes the intervals of a report, and says whether they begin with a
// new loss event. It keeps older ones that the receiver no longer repeats.
func (l *reportedLosses) update(reported []reportedInterval) (newEvent bool) {
	old := *l
	l.count = copy(l.intervals[:], reported)
	for i, interval := range old.intervals[:old.count] {
		if interval.start == reported[len(reported)-1].start {
			l.count += copy(l.intervals[l.count:], old.intervals[i+1:old.count])
			break
		}
	}
	return reported[0].lossLength > 0 && (old.count == 0 || reported[0].start.After(old.intervals[0].start))
}

// eventRate returns p. An interval of at most shortLength packets counts each
// of its drops, as CCID 4 asks (RFC 4828 §3); CCID 3 passes zero.
func (l *reportedLosses) eventRate(shortLength float64) float64 {
	if l.count == 0 || l.intervals[0].lossLength == 0 {
		return 0
	}
	var lengths [keptIntervals]float64
	for i, interval := range l.intervals[:l.count] {
		lengths[i] = max(float64(interval.dataLength), 1)
		if lengths[i] <= shortLength {
			lengths[i] /= float64(max(interval.drops, 1))
		}
	}
	return 1 / meanInterval(lengths[:l.count], float64(l.intervals[0].dataLength) > shortLength)
}

// endpointLosses turns packets with Drop Codes 3 to 7 into loss events. They
// count as marked (RFC 4340 §11.7.2), yet the receiver's intervals omit them.
type endpointLosses struct {
	lengths   [keptIntervals]float64
	count     int
	lastEvent cc.Time
}

func (l *endpointLosses) onSend() { l.lengths[0]++ }

// onDrop reports whether the drop starts a loss event. The first event brings
// the sender down to the given packets a round trip.
func (l *endpointLosses) onDrop(now cc.Time, rtt time.Duration, packets float64) bool {
	if l.count == 0 {
		l.lengths[0], l.count = intervalFor(packets), 1
	} else if now-l.lastEvent <= rtt {
		return false
	}
	copy(l.lengths[1:], l.lengths[:])
	l.lengths[0], l.count, l.lastEvent = 1, min(l.count+1, keptIntervals), now
	return true
}

func (l *endpointLosses) eventRate() float64 {
	if l.count == 0 {
		return 0
	}
	return 1 / meanInterval(l.lengths[:l.count], true)
}
