package tfrc

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/dccptun/dccptun/stack/internal/cc"
	"github.com/dccptun/dccptun/stack/wire"
)

// choices turns bytes into a peer's behaviour, favouring extremes.
type choices []byte

func (c *choices) byte() byte {
	if len(*c) == 0 {
		return 0
	}
	b := (*c)[0]
	*c = (*c)[1:]
	return b
}

// number returns zero, or a number of any magnitude below 1<<bits.
func (c *choices) number(bits int) int64 {
	return (1<<(int(c.byte())%(bits+1)) - 1) * int64(c.byte()|1) / 255
}

func (c *choices) flag() bool { return c.byte()%2 == 1 }

func (c *choices) params() cc.Params {
	return cc.Params{
		RTT: time.Duration(c.number(62)), MaxDatagram: int(c.number(16)),
		SendLossEventRate: c.flag(), SendRTTEstimate: c.flag(), PeerSendsRTTEstimate: c.flag(),
	}
}

func (c *choices) feedbackOptions() (options []byte) {
	for range c.byte() % 5 {
		switch kind := optLossEventRate + wire.OptionType(c.byte()%4); kind {
		case optLossIntervals, optDroppedPackets:
			var data []byte
			if kind == optLossIntervals {
				data = append(data, c.byte()%5)
			}
			for range 3 * (c.byte() % 12) {
				data = appendLength(data, c.number(24))
			}
			options = wire.AppendOption(options, kind, data...)
		default:
			options = wire.AppendUintOption(options, kind, uint64(c.number(32)), 4)
		}
	}
	return options
}

// abuseSender holds the limits of RFC 5348 §4.3 whatever the receiver says.
func abuseSender(t *testing.T, c choices) {
	t.Helper()
	s := newSending(3+c.byte()%2, 0, 0)
	*s.params = c.params()
	s.send(true)
	for len(c) > 0 {
		before, lastDoubled, hadRTT := s.rate, s.lastDoubled, s.hasRTT()
		switch c.byte() % 4 {
		case 0:
			s.size = int(c.number(16))
			previous := uint8(s.counter.value)
			if step := (s.send(c.flag()) - previous) % 16; step > 5 {
				t.Fatalf("the counter stepped by %d", step)
			}
		case 1:
			s.wait(time.Duration(c.number(38)))
		default:
			f := cc.Feedback{Ack: s.gss.Add(2 - c.number(4)), Elapsed: time.Duration(c.number(46))}
			if c.byte()%8 == 0 {
				f.BufferDrops, f.OtherDrops, f.SlowReceiver = int(c.number(20)), int(c.number(2)), c.flag()
			}
			s.feed(f, c.feedbackOptions())
			if s.rate > before && f.Ack.After(s.gss) {
				t.Fatal("an acknowledgement of a packet never sent raised the rate")
			}
			if s.rate > before {
				checkIncrease(t, s, before, !hadRTT || s.now-lastDoubled >= s.roundTrip())
			}
			before = s.rate
		}
		status := s.Status()
		if !(s.rate >= 1.0/64 && s.rate <= before && s.pacedRate() <= s.rate && status.Rate > 0 && status.Window >= 1 &&
			status.RTT >= 0 && status.LossEventRate >= 0 && status.LossEventRate <= 1) ||
			s.Deadline() <= s.now || s.NextSend(s.now, 1) > s.now+65*time.Second ||
			len(s.log) > maxRuns || len(s.AppendOptions(nil)) > cc.MaxSenderOptions {
			t.Fatalf("rate %g after %g, status %+v, deadline in %v", s.rate, before, status, s.Deadline()-s.now)
		}
	}
}

func checkIncrease(t *testing.T, s *sending, before float64, mayDouble bool) {
	t.Helper()
	rtt, limit := s.roundTrip().Seconds(), before
	switch {
	case s.lossEventRate > 0 && s.smallPackets:
		limit = packetsPerRTT(s.lossEventRate) / rtt * 1460 / (s.sender.size + 36)
	case s.lossEventRate > 0:
		limit = packetsPerRTT(s.lossEventRate) / rtt
	case mayDouble:
		limit = max(2*before, 4/rtt)
	}
	if s.rate > limit*1.0001 || (s.smallPackets && s.rate > 100) {
		t.Fatalf("the rate rose from %g to %g, above %g", before, s.rate, limit)
	}
}

// abuseReceiver holds that feedback is well formed whatever the sender does.
func abuseReceiver(t *testing.T, c choices) {
	t.Helper()
	r := newReceiving(3+c.byte()%2, c.params())
	for len(c) > 0 {
		r.now += time.Duration(c.number(38))
		if c.flag() {
			r.tell(time.Duration(c.number(35)))
		}
		step := 1 + c.number(3)
		if c.byte()%8 == 0 {
			step = c.number(40) - c.number(8)
		}
		r.take(cc.Arrival{
			Seq: r.gsr.Add(step), Type: []wire.Type{wire.Data, wire.DataAck, wire.Ack, wire.Response}[c.byte()%4],
			Size: int(c.number(16)), CCVal: c.byte() % 16, NDPCount: uint64(c.number(48) >> (c.byte() % 64)), Marked: c.byte()%8 == 0,
		})
		if c.flag() {
			continue
		}
		options := r.Acknowledge(r.now, r.gsr, nil)
		if len(options) > cc.MaxReceiverOptions || r.AckDue() <= r.now ||
			len(r.history.pending) >= ndupack || len(r.history.intervals) > keptIntervals+1 {
			t.Fatalf("%d bytes of options, due in %v, history %+v", len(options), r.AckDue()-r.now, r.history)
		}
		var read report
		for o, rest, ok := wire.NextOption(options); ok; o, rest, ok = wire.NextOption(rest) {
			if read.take(o, r.smallPackets) != cc.Processed {
				t.Fatalf("a sender would ignore %v", o)
			}
		}
	}
}

func randomChoices(seed uint64) choices {
	c := make(choices, 2000)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(c)
	return c
}

func TestAbsurdPeersBreakNoLimit(t *testing.T) {
	for seed := range uint64(1000) {
		t.Run("", func(t *testing.T) { // The subtest's number is the seed.
			abuseSender(t, randomChoices(seed))
			abuseReceiver(t, randomChoices(seed))
		})
	}
}

func FuzzFeedback(f *testing.F) {
	f.Add([]byte(randomChoices(0)[:300]), slices.Concat(linuxFeedback(1e6, 100), exampleIntervals, exampleDrops))
	f.Fuzz(func(t *testing.T, script, options []byte) {
		abuseSender(t, script)
		abuseReceiver(t, script)

		s := newSending(4, 100*ms, 1000)
		s.flood(time.Second)
		before := s.rate
		if s.feed(cc.Feedback{Ack: s.gss}, options); s.rate > before {
			checkIncrease(t, s, before, true)
		}
	})
}
