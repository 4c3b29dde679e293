package ccid2

import (
	"github.com/dccptun/dccptun/stack/internal/cc"
	"github.com/dccptun/dccptun/stack/wire"
)

// undo is the window before the latest congestion event, kept while that event
// may yet prove to be reordering. Otherwise cwnd is zero.
type undo struct {
	// first and last are the event's oldest and newest lost packets.
	first, last    wire.Seq
	cwnd, ssthresh int32
}

// undoIfSpurious takes back a halving once every packet since the first loss has
// arrived after all. Like TCP (RFC 4015), it slow-starts back and sends no burst.
func (s *sender) undoIfSpurious(f *cc.Feedback) {
	switch u := s.undo; {
	case u.cwnd == 0:
	case f.Marked > 0 || f.BufferDrops > 0 || f.SlowReceiver:
		s.undo = undo{}
	case f.Lost > 0:
		s.undo.last = f.LastCongested
	case f.Ack.Sub(u.first) < f.Clean && !f.Ack.Before(u.last):
		s.cwnd = max(s.cwnd, min(int(u.cwnd), s.pipe+s.initialWindow()))
		s.ssthresh = int(max(u.cwnd, u.ssthresh))
		s.congested, s.recovering, s.credit, s.undo = false, false, 0, undo{}
	}
}
