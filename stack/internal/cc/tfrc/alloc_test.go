//go:build !race

package tfrc

import (
	"testing"

	"github.com/dccptun/dccptun/stack/internal/cc"
	"github.com/dccptun/dccptun/stack/wire"
)

func TestALossyFlowDoesNotAllocate(t *testing.T) {
	for _, ccid := range []uint8{3, 4} {
		s, r := newSending(ccid, 50*ms, 1000), newReceiving(ccid, cc.Params{})
		var arrival cc.Arrival
		var feedback cc.Feedback
		buffer := make([]byte, 0, cc.MaxReceiverOptions)
		flow := func() {
			for i := range 5000 {
				ccval := s.send(true)
				if i%50 == 0 {
					continue
				}
				arrival = cc.Arrival{Seq: s.gss, Type: wire.Data, Size: s.size, CCVal: ccval}
				r.OnPacket(s.now, &arrival)
				for o, rest, ok := wire.NextOption(r.Acknowledge(s.now, s.gss, buffer)); ok; o, rest, ok = wire.NextOption(rest) {
					s.Option(o)
				}
				feedback = cc.Feedback{Ack: s.gss, GSS: s.gss}
				s.OnFeedback(s.now, &feedback)
			}
		}
		if allocs := testing.AllocsPerRun(2, flow); allocs != 0 || s.lossEventRate == 0 {
			t.Errorf("CCID %d: %v allocations at p = %v", ccid, allocs, s.lossEventRate)
		}
	}
}
