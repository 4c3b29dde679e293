package tfrc

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/dccptun/dccptun/stack/internal/cc"
	"github.com/dccptun/dccptun/stack/wire"
)

// atOnePercent is the equation's packets a second for p = 0.01 and R = 0.1 s:
// 1 / (0.1 * (0.0816497 + 0.0073720)).
const atOnePercent = 112.33

func TestSenderReadsTheOptionsOfTheRFCsExample(t *testing.T) {
	s := newSending(4, 100*ms, 1000)
	for range 44 {
		s.send(true)
	}
	s.feed(cc.Feedback{Ack: s.gss}, slices.Concat(wire.AppendUintOption(nil, 194, 1, 4), exampleIntervals, exampleDrops))
	want := []reportedInterval{{base.Add(32), 1, 10, 1}, {base.Add(19), 5, 10, 4}, {base.Add(10), 1, 8, 1}, {base, 0, 15, 0}}
	if got := s.reportedLosses.intervals[:s.reportedLosses.count]; !slices.Equal(got, want) {
		t.Errorf("intervals %v, want %v", got, want)
	}
	near(t, "p", s.Status().LossEventRate, 3.0/(10+8+15), 1e-9)
	near(t, "p if ten packets make a short interval", s.reportedLosses.eventRate(10), 3/(10.0/4+8+15), 1e-9)
}

func TestIntervalsThatAreNotRepeatedStillCount(t *testing.T) {
	s := newSending(3, 100*ms, 1000)
	rate := wire.AppendUintOption(nil, 194, 1, 4)
	for range 44 {
		s.send(true)
	}
	s.feed(cc.Feedback{Ack: s.gss}, slices.Concat(rate, exampleIntervals))
	for range 37 {
		s.send(true)
	}
	s.feed(cc.Feedback{Ack: s.gss}, append(rate, 193, 12, 0, 0, 0, 49, 0, 0, 1, 0, 0, 50))
	near(t, "p", s.Status().LossEventRate, 3.0/(50+10+8), 1e-9)
}

func TestMalformedFeedbackOptionsAreIgnored(t *testing.T) {
	for name, option := range map[string][]byte{
		"short Receive Rate":          {194, 5, 1, 2, 3},
		"Loss Event Rate of zero":     {192, 6, 0, 0, 0, 0},
		"no interval":                 {193, 3, 0},
		"part of an interval":         {193, 6, 0, 0, 0, 1},
		"Skip Length of four":         {193, 12, 4, 0, 0, 9, 0, 0, 1, 0, 0, 10},
		"a later interval, no loss":   {193, 21, 0, 0, 0, 9, 0, 0, 0, 0, 0, 9, 0, 0, 9, 0, 0, 1, 0, 0, 10},
		"Dropped Packets with CCID 3": {195, 5, 0, 0, 1},
	} {
		o, _, _ := wire.NextOption(option)
		if s := newSending(3, ms, 1); s.Option(o) != cc.Ignored || s.report.count != 0 {
			t.Errorf("%s was taken", name)
		}
	}
}

func TestInitialRateIsTwoToFourPacketsARoundTrip(t *testing.T) {
	for size, want := range map[int]float64{0: 40, 100: 40, 1460: 30, 9000: 20} {
		s := newSending(3, 100*ms, size)
		s.send(true)
		near(t, "the initial rate", s.rate, want, 1e-9)
	}
	s := newSending(3, 0, 1460)
	if s.send(true); s.rate != 1 || s.Deadline() != s.now+2*time.Second {
		t.Errorf("without a round trip: %v packets a second, timer in %v; want 1 and 2s", s.rate, s.Deadline()-s.now)
	}
	s.wait(100 * ms)
	s.feed(cc.Feedback{Ack: s.gss}, linuxFeedback(0, noLoss))
	near(t, "the rate after the first feedback", s.rate, 30, 1e-9)
}

func TestSlowStartDoublesUpToTwiceTheReceiveRate(t *testing.T) {
	s := newSending(3, 100*ms, 1000)
	for _, want := range []float64{80, 160, 320, 640, 1000, 1000} {
		s.round(100*ms, min(s.rate, 500), noLoss)
		near(t, "the rate", s.rate, want, 1e-6)
	}
}

func TestLinuxsFeedbackSetsTheEquationsRate(t *testing.T) {
	status := newSending(3, 100*ms, 1000).settle(100*ms, 100).Status()
	near(t, "the rate", status.Rate, 1000*atOnePercent, 0.001)
	if status.RTT != 100*ms || status.Window != 12 || status.LossEventRate != 0.01 {
		t.Errorf("status %+v", status)
	}
}

func TestCCID4GetsTheBytesOfLargePacketsLessHeaders(t *testing.T) {
	// At p = 0.25 the equation gives 0.3161 packets a round trip.
	near(t, "the rate", newSending(4, 100*ms, 100).settle(100*ms, 4).Status().Rate, 3.161*1460*100/136, 0.001)
	near(t, "the rate without loss", newSending(4, 100*ms, 100).settle(100*ms, noLoss).rate, 100, 1e-9)
}

func TestElapsedTimeIsNoPartOfTheRoundTrip(t *testing.T) {
	s := newSending(3, 10*ms, 1000)
	s.send(false)
	s.wait(45 * ms)
	if s.feed(cc.Feedback{Ack: s.gss, Elapsed: 15 * ms}, linuxFeedback(0, noLoss)); s.Status().RTT != 30*ms {
		t.Errorf("round trip %v, want 30ms", s.Status().RTT)
	}
	s.send(false)
	s.wait(time.Minute)
	if s.feed(cc.Feedback{Ack: s.gss}, linuxFeedback(1000, noLoss)); s.Status().RTT > 40*ms {
		t.Errorf("feedback that Linux held for a minute made the round trip %v", s.Status().RTT)
	}
}

func TestAGrowingQueueDampsTheRate(t *testing.T) {
	s := newSending(3, 100*ms, 1000).settle(100*ms, 100)
	s.round(200*ms, s.rate, 100)
	near(t, "the rate", s.pacedRate(), atOnePercent/1.1*(0.9/1.41421+0.1), 0.001)
}

func TestWithoutFeedbackTheRateHalvesDownToAPacketIn64Seconds(t *testing.T) {
	s := newSending(3, 100*ms, 1000).settle(100*ms, 100)
	s.flood(390 * ms)
	near(t, "the rate before four round trips", s.rate, atOnePercent, 0.001)
	s.flood(20 * ms)
	near(t, "the rate after them", s.rate, atOnePercent/2, 0.001)
	if s.Status().Timeouts != 1 {
		t.Errorf("%d timeouts, want 1", s.Status().Timeouts)
	}
	s.flood(time.Hour)
	near(t, "the rate in the end", s.rate, 1.0/64, 1e-9)
}

func TestIdlenessLowersTheRateToTheInitialOneAndStopsTheTimer(t *testing.T) {
	for meanInterval, want := range map[uint64]float64{10_000: 40, 10: 17.70} {
		s := newSending(3, 100*ms, 1000).settle(100*ms, meanInterval)
		s.feed(cc.Feedback{Ack: s.gss}, nil)
		if probes := s.wait(time.Hour); probes != 0 || s.Deadline() != cc.Never || s.Status().Timeouts != 0 {
			t.Errorf("%d probes, deadline %v, status %+v", probes, s.Deadline(), s.Status())
		}
		near(t, "the rate", s.rate, want, 0.001)
	}
}

func TestUnacknowledgedDataIsProbedForEverMoreRarely(t *testing.T) {
	s := newSending(3, 10*ms, 1000)
	s.send(false)
	if probes := s.wait(time.Minute); probes < 5 || probes > 12 {
		t.Errorf("%d probes in a minute", probes)
	}
	s.gss = s.gss.Add(1)
	if s.feed(cc.Feedback{Ack: s.gss}, nil); s.wait(time.Hour) != 0 {
		t.Error("probes go on after an answer")
	}
}

// Erratum 612.
func TestRepeatedFeedbackDoesNotRestartTheTimer(t *testing.T) {
	s := newSending(3, 100*ms, 1000).settle(100*ms, 100)
	deadline := s.Deadline()
	s.flood(100 * ms)
	if s.feed(cc.Feedback{Ack: s.lastAck}, linuxFeedback(1e6, noLoss)); s.Deadline() != deadline || s.lossEventRate != 0.01 {
		t.Error("the repetition was taken as feedback")
	}
}

func TestADataLimitedSenderKeepsItsRateUntilALoss(t *testing.T) {
	s := newSending(3, 100*ms, 1000).settle(100*ms, 100)
	trickle := func(meanInterval uint64) {
		s.wait(100 * ms)
		s.send(false)
		s.wait(100 * ms)
		s.feed(cc.Feedback{Ack: s.gss}, linuxFeedback(10_000, meanInterval))
	}
	for range 10 {
		trickle(100)
	}
	near(t, "the rate", s.rate, atOnePercent, 0.001)
	trickle(99)
	near(t, "the rate after a loss", s.rate, atOnePercent/2, 0.001)

	busy := newSending(3, 100*ms, 1000).settle(100*ms, 100)
	for range 3 {
		busy.round(100*ms, 10, 100)
	}
	near(t, "the rate of a busy sender with the same feedback", busy.rate, 20, 0.001)
}

func TestAChangeOfSizeKeepsThePacketRate(t *testing.T) {
	s := newSending(3, 100*ms, 1400).settle(100*ms, 100)
	for _, s.size = range []int{10, 1400, 0} {
		for range 10 {
			s.round(100*ms, s.rate, 100)
			if s.rate < 20 || (s.size > 0 && s.rate < 0.99*atOnePercent) {
				t.Fatalf("with %d bytes the rate fell to %g", s.size, s.rate)
			}
		}
	}
}

// RFC 4342 §5.2.
func TestBufferDropsCostAPacketARoundTripEach(t *testing.T) {
	for drops, want := range map[int]float64{3: atOnePercent - 30, 1000: 10} {
		s := newSending(3, 100*ms, 1000).settle(100*ms, 100)
		s.feed(cc.Feedback{Ack: s.lastAck, BufferDrops: drops}, nil)
		near(t, "the rate", s.rate, want, 0.001)
		near(t, "the rate later", s.settle(100*ms, 100).rate, atOnePercent, 0.001)
	}
}

func TestSlowReceiverStopsGrowthForARoundTrip(t *testing.T) {
	s := newSending(3, 100*ms, 1000)
	for range 4 {
		s.round(100*ms, s.rate, noLoss)
	}
	s.flood(50 * ms)
	s.feed(cc.Feedback{Ack: s.lastAck, SlowReceiver: true}, nil)
	s.flood(60 * ms)
	s.feed(cc.Feedback{Ack: s.lastAck.Add(10)}, linuxFeedback(640_000, noLoss))
	near(t, "the rate", s.rate, 320, 0.001)
}

func TestCorruptPacketsCountAsLossEvents(t *testing.T) {
	s := newSending(3, 100*ms, 1000).settle(100*ms, 10_000)
	before := s.rate
	for range 3 {
		s.feed(cc.Feedback{Ack: s.lastAck, OtherDrops: 1}, nil)
	}
	near(t, "the rate after one event", s.rate, before/5*2.236, 0.02) // p is five times what it was.
}

func TestCounterStepsEachQuarterRoundTripAndByFiveAtMost(t *testing.T) {
	s := newSending(3, 100*ms, 100)
	var got []uint8
	for _, pause := range []time.Duration{0, 25 * ms, 60 * ms, 20 * ms, 20 * ms, time.Hour, time.Hour, time.Hour} {
		s.wait(pause)
		got = append(got, s.send(false))
	}
	if want := []uint8{0, 1, 3, 3, 4, 9, 14, 3}; !slices.Equal(got, want) {
		t.Errorf("counters %v, want %v", got, want)
	}
}

func TestAnAcknowledgementPutsTheCounterARoundTripAhead(t *testing.T) {
	s := newSending(3, 100*ms, 100).settle(100*ms, 1000)
	s.wait(100 * ms)
	acked := s.send(false)
	s.wait(10 * ms)
	s.feed(cc.Feedback{Ack: s.gss}, linuxFeedback(1e5, 1000))
	if next := s.send(false); next != (acked+4)%16 {
		t.Errorf("counter %d after %d was acknowledged", next, acked)
	}
}

func TestABurstIsAtMostARoundTripsPackets(t *testing.T) {
	s := newSending(3, 100*ms, 1000).settle(100*ms, 100)
	s.wait(300 * ms)
	burst := 0
	for ; s.NextSend(s.now, s.size) <= s.now; burst++ {
		s.send(true)
	}
	if burst != 11 {
		t.Errorf("a burst of %d at 11.2 packets a round trip", burst)
	}
}

func TestRTTEstimateTakesItsShortestForm(t *testing.T) {
	for rtt, want := range map[time.Duration][]byte{
		0:                      {128, 3, 0},
		1:                      {128, 3, 1},
		256 * time.Microsecond: {128, 4, 1, 0},
		100*ms + 1:             {128, 5, 0x01, 0x86, 0xa1},
		17 * time.Second:       {128, 5, 0xff, 0xff, 0xff},
	} {
		if got := appendRTTEstimate(nil, rtt); !bytes.Equal(got, want) {
			t.Errorf("%v: %v, want %v", rtt, got, want)
		}
	}
	s := newSending(3, 10*ms, 1)
	if got := s.AppendOptions(nil); got != nil {
		t.Errorf("%v without the feature", got)
	}
	if s.params.SendRTTEstimate = true; !bytes.Equal(s.AppendOptions(nil), []byte{128, 4, 0x27, 0x10}) {
		t.Errorf("%v for 10 ms", s.AppendOptions(nil))
	}
}

// The equation gives 3.686 packets a round trip at p = 0.05, 6.289 at 0.025 and
// 38.38 at 0.001. Its timeout term divides by 1.486 at 0.05.
func TestALuckySpellRaisesTheRateOnlyByTheSquareRootOfItsLoss(t *testing.T) {
	s := newSending(3, 100*ms, 1000)
	for range 50 {
		s.settle(100*ms, 20)
	}
	near(t, "the rate under steady loss", s.rate, 36.86, 0.001)
	s.round(100*ms, s.rate, 40)
	near(t, "the rate at half that loss", s.rate, 36.86*1.4142, 0.002)
	s.round(100*ms, s.rate, 10)
	near(t, "the rate at twice that loss", s.rate, 17.70, 0.001)
	near(t, "the rate once the loss has ended", s.settle(100*ms, 1000).rate, 383.8, 0.02)
}
