package tfrc

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dccptun/dccptun/stack/internal/cc"
	"github.com/dccptun/dccptun/stack/wire"
)

// The example of RFC 4342 §8.6.2 and RFC 5622 §8.7.1. Its data lengths imply
// five non-data packets, placed here at will.
const examplePackets = "----------*--a-----***-*-aaa----*---a------*-"

var (
	exampleIntervals = []byte{
		193, 39, 2, 0, 0, 10, 128, 0, 1, 0, 0, 10, 0, 0, 8, 0, 0, 5, 0, 0, 10,
		0, 0, 8, 0, 0, 1, 0, 0, 8, 0, 0, 10, 128, 0, 0, 0, 0, 15,
	}
	exampleDrops = []byte{195, 14, 0, 0, 1, 0, 0, 4, 0, 0, 1, 0, 0, 0}
)

func TestReceiverWritesTheOptionsOfTheRFCsExample(t *testing.T) {
	r := newReceiving(4, cc.Params{}).play(examplePackets)
	r.history.firstLength = 15 // The example gives no rate to derive this from.
	options := r.feedback()
	want := bytes.ReplaceAll(exampleIntervals[2:], []byte{128}, []byte{0}) // ECT(0) makes every nonce zero.
	if got := options[optLossIntervals].Data; !bytes.Equal(got, want) {
		t.Errorf("Loss Intervals\n%v, want\n%v", got, want)
	}
	if got := options[optDroppedPackets].Data; !bytes.Equal(got, exampleDrops[2:]) {
		t.Errorf("Dropped Packets %v, want %v", got, exampleDrops[2:])
	}
	if _, sent := newReceiving(3, cc.Params{}).play(examplePackets).feedback()[optDroppedPackets]; sent {
		t.Error("CCID 3 sent Dropped Packets")
	}
}

// RFC 4342 §8.1: K-1 K-1 K K K+1 K+3 K+4 K+3 K+4 gives T7 - T3.
func TestWindowCountersGiveTheRoundTripOfTheRFCsExample(t *testing.T) {
	const k = 14
	r := newReceiving(3, cc.Params{})
	for _, p := range []struct{ at, seq, counter int }{
		{6, 1, k - 1}, {10, 2, k - 1}, {14, 3, k}, {16, 4, k}, {21, 5, k + 1},
		{34, 6, k + 3}, {38, 8, k + 4}, {43, 7, k + 3}, {46, 9, k + 4},
	} {
		if r.now = start + time.Duration(p.at)*ms; p.at == 38 {
			r.clock.rtt = 0 // Look at this sample alone.
		}
		r.take(cc.Arrival{Seq: base.Add(int64(p.seq)), Type: wire.Data, CCVal: uint8(p.counter % 16)})
	}
	if got := r.roundTrip(); got != 24*ms {
		t.Errorf("round trip %v, want 24ms", got)
	}
}

func TestLossesAndMarksFormEvents(t *testing.T) {
	for name, c := range map[string]struct {
		script string
		events int
	}{
		"two later packets do not prove a loss":     {"----*--", 0},
		"three do":                                  {"----*---", 1},
		"a mark counts at once":                     {"----E", 1},
		"a mark shares the event of a hole":         {"----*-E", 1},
		"losses four counts apart are one event":    {"---*-------*---", 1},
		"losses five counts apart are two":          {"---*---------*---", 2},
		"a counter that wraps fully parts them too": {"---*" + strings.Repeat("-", 31) + "*---", 2},
		"a run of losses is one event":              {"---" + strings.Repeat("*", 25) + "---", 1},
		"lost Acks are no loss":                     {"---x---axx----", 0},
		"NDP Count does not hide lost data":         {"---*xx----", 1},
		"no more than three packets are skipped":    {"----***-", 1},
	} {
		if got := newReceiving(3, cc.Params{}).play(c.script).lossEvents(); got != c.events {
			t.Errorf("%s: %d events, want %d", name, got, c.events)
		}
	}
}

func TestALatePacketWithdrawsItsLossEvent(t *testing.T) {
	r := newReceiving(3, cc.Params{}).play("-----*-*------")
	if r.data(5); r.lossEvents() != 1 {
		t.Error("the event went while one of its packets was still missing")
	}
	if r.data(7); r.AckDue() != r.now {
		t.Error("the withdrawal is not reported at once")
	}
	want := newReceiving(3, cc.Params{}).play("--------------").feedback()
	for _, option := range []wire.OptionType{optLossIntervals, optLossEventRate} {
		if got := r.feedback()[option].Data; !bytes.Equal(got, want[option].Data) {
			t.Errorf("%v is %v, want %v as if nothing had been lost", option, got, want[option].Data)
		}
	}
}

func TestLossEventRateIsTheWeightedMeanRoundedUp(t *testing.T) {
	script := "-----"
	for _, length := range []int{500, 100, 90, 80, 70, 60, 50, 40, 31, 5} {
		script += "*" + strings.Repeat("-", length-1)
	}
	for more, want := range map[int]uint64{
		0:   57, // (31+40+50+60 + 70*.8+80*.6+90*.4+100*.2) / 6 = 56.8
		145: 69, // (150+31+40+50 + 60*.8+70*.6+80*.4+90*.2) / 6 = 68.5
		195: 81, // 200 is over three times 56.8, so the rest count 0.8525: (200 + 261*.8525) / (1 + 5*.8525) = 80.3
	} {
		options := newReceiving(3, cc.Params{}).play(script + strings.Repeat("-", more)).feedback()
		if got, n := options[optLossEventRate].Uint(), len(options[optLossIntervals].Data)/9; got != want || n != 9 {
			t.Errorf("with %d more packets: mean %d of %d intervals, want %d of 9", more, got, n, want)
		}
	}
}

func TestCCID4CountsEachDropOfAShortInterval(t *testing.T) {
	script := "-----" + strings.Repeat("*-*-*-------", 10) + "*---"
	for ccid, want := range map[uint8]uint64{3: 12, 4: 4} {
		if got := newReceiving(ccid, cc.Params{}).play(script).feedback()[optLossEventRate].Uint(); got != want {
			t.Errorf("CCID %d: mean interval %d, want %d", ccid, got, want)
		}
	}
}

func TestTheFirstIntervalGivesTheRateThatArrived(t *testing.T) {
	// Eight packets arrive in each round trip; CCID 4 counts 1460 bytes as one.
	for ccid, want := range map[uint8]float64{3: 8, 4: 8 * 1036.0 / 1460} {
		r := newReceiving(ccid, cc.Params{}).play(strings.Repeat("-", 300) + "*---")
		near(t, "packets a round trip", packetsPerRTT(1/float64(r.feedback()[optLossEventRate].Uint())), want, 0.05)
	}
	r := newReceiving(3, cc.Params{}).play("E")
	near(t, "after a marked first packet", packetsPerRTT(1/float64(r.feedback()[optLossEventRate].Uint())), 0.5, 0.1)
}

func TestFeedbackIsDueAtFirstEachRoundTripAndAtALoss(t *testing.T) {
	r := newReceiving(3, cc.Params{})
	var due []int
	for n := range 30 {
		if r.now += 10 * ms; n != 17 {
			r.data(n)
		}
		if len(r.Acknowledge(r.now, r.gsr, nil)) > 0 {
			due = append(due, n)
		}
		if r.AckDue() != cc.Never {
			t.Fatalf("after packet %d a timer runs, whose delay Linux would add to its round trip", n)
		}
	}
	if want := []int{0, 8, 16, 20, 28}; !slices.Equal(due, want) {
		t.Errorf("feedback after packets %v, want %v", due, want)
	}
}

// Errata 610 and 611.
func TestReceiveRateCoversTheLastRoundTrip(t *testing.T) {
	r := newReceiving(3, cc.Params{}).play(strings.Repeat("-", 99))
	near(t, "the rate in early feedback", float64(r.feedback()[optReceiveRate].Uint()), 100_000, 0.01)
	r.now += time.Minute
	r.take(cc.Arrival{Seq: r.gsr.Add(1), Type: wire.Data, Size: 1000, CCVal: (98/2 + 5) % 16})
	near(t, "the rate after a pause", float64(r.feedback()[optReceiveRate].Uint()), 1000/0.08, 0.01)
}

func TestTheSendersEstimateGroupsLossesAndTimesFeedback(t *testing.T) {
	for rtt, events := range map[time.Duration]int{50 * ms: 2, 500 * ms: 1} {
		r := newReceiving(3, cc.Params{PeerSendsRTTEstimate: true})
		r.tell(rtt)
		if got := r.play("---*-------------------*---").lossEvents(); got != events {
			t.Errorf("at %v: %d events, want %d", rtt, got, events)
		}
		if r.data(27); r.AckDue() != r.now+rtt {
			t.Errorf("at %v: feedback is due in %v", rtt, r.AckDue()-r.now)
		}
	}
}

// RFC 6323 §3.4.
func TestEstimatesWithoutANumberBackTheRoundTripOff(t *testing.T) {
	r := newReceiving(3, cc.Params{PeerSendsRTTEstimate: true})
	for n, step := range []struct{ after, told, want time.Duration }{
		{0, 0, 500 * ms}, {ms, 100 * ms, 100 * ms}, {ms, 200 * ms, 110 * ms},
		{ms, 0, 110 * ms}, {110 * ms, 0, 110 * ms}, {ms, time.Minute, 220 * ms}, {221 * ms, 0, 440 * ms},
	} {
		r.now += step.after
		r.tell(step.told)
		if r.data(n); r.roundTrip() != step.want {
			t.Errorf("step %d: %v, want %v", n, r.roundTrip(), step.want)
		}
	}
}

func TestAMalformedEstimateIsFatalOnceNegotiated(t *testing.T) {
	for negotiated, want := range map[bool]cc.Verdict{true: cc.Fatal, false: cc.Ignored} {
		for _, size := range []int{0, 4} {
			r := newReceiving(3, cc.Params{PeerSendsRTTEstimate: negotiated})
			if got := r.Option(wire.Option{Type: 128, Data: make([]byte, size)}); got != want {
				t.Errorf("negotiated %v, %d bytes: verdict %v, want %v", negotiated, size, got, want)
			}
		}
	}
}
