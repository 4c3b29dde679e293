package tfrc

import (
	"time"

	"github.com/dccptun/dccptun/stack/internal/cc"
	"github.com/dccptun/dccptun/stack/wire"
)

const (
	// runsPerRTT sets how closely the log knows when a packet left.
	runsPerRTT = 16
	maxRuns    = 64
)

// tally counts data packets and their bytes. It may wrap.
type tally struct{ packets, bytes uint32 }

func (t *tally) add(size int) { t.packets++; t.bytes += uint32(countedSize(size)) }

// run stands for packets that left at nearly one time with one window counter.
type run struct {
	first, last wire.Seq
	// from and until are when those two left.
	from, until cc.Time
	// sent counts all packets up to last.
	sent    tally
	counter uint32
	// dataLimited is set if the sender had rate to spare throughout the round
	// trip that ends here (RFC 5348 §8.2.1).
	dataLimited bool
}

// sentAt estimates when one of the run's packets left.
func (r run) sentAt(seq wire.Seq) cc.Time {
	return r.from + time.Duration(float64(r.until-r.from)*float64(seq.Sub(r.first))/float64(max(r.last.Sub(r.first), 1)))
}

// sendLog remembers unacknowledged packets, oldest first, in a space that does
// not grow with the rate.
type sendLog []run

// add records one packet.
func (l *sendLog) add(packet run, rtt time.Duration) {
	runs := *l
	if n := len(runs); n > 0 && runs[n-1].counter == packet.counter && packet.from-runs[n-1].from < rtt/runsPerRTT {
		packet.first, packet.from = runs[n-1].first, runs[n-1].from
		runs[n-1] = packet
		return
	}
	if len(runs) == maxRuns {
		// Feedback is overdue. Thinning keeps some of every age, so that a round
		// trip far above the estimate can still be measured.
		for i := range maxRuns / 2 {
			runs[i] = runs[2*i]
		}
		runs = runs[:maxRuns/2]
	}
	runs = append(runs, packet)
	*l = runs
}

// find returns the newest run that starts at or before ack, and forgets older ones.
func (l *sendLog) find(ack wire.Seq) (run, bool) {
	runs := *l
	for i := len(runs) - 1; i >= 0; i-- {
		if !runs[i].first.After(ack) {
			*l = runs[:copy(runs, runs[i:])]
			return runs[0], true
		}
	}
	return run{}, false
}
