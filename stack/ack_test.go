package stack_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/dccptun/dccptun/stack"
	"github.com/dccptun/dccptun/stack/wire"
)

func (s *script) injectMarked(p wire.Packet) {
	packet := s.encode(p)
	packet.TrafficClass = 0b11
	s.link.Deliver([]stack.Packet{packet})
}

func TestABatchIsAcknowledgedOnceAndAnOddPacketAfterADelay(t *testing.T) {
	s := openServer(t, stack.Options{})
	s.inject(s.data("1"), s.data("2"), s.data("3"), s.data("4"), s.data("5"))
	equal(t, "acknowledgement", s.expect(wire.Ack).Ack, s.seq)
	s.inject(s.data("6"))
	s.expectAt(35*ms, wire.Ack, []byte{43, 4, 2500 >> 8, 2500 & 0xff})
}

func TestLossesAndMarksAreAcknowledgedAtOnce(t *testing.T) {
	s := openServer(t, stack.Options{})
	s.data("lost")
	s.inject(s.data("after a hole"))
	s.expect(wire.Ack, []byte{38, 5, 0x00, 0xc0, 0x01})
	s.injectMarked(s.data("marked"))
	s.expect(wire.Ack, []byte{38, 6, 0x40, 0x00, 0xc0, 0x01})
	// Acknowledging that lets the stack forget it.
	s.inject(s.next(wire.DataAck), s.data(""))
	s.expect(wire.Ack, []byte{38, 3, 0x01})
}

func TestATimestampIsEchoedOnceWithTheTimeItWasHeld(t *testing.T) {
	s := openServer(t, stack.Options{})
	s.send(wire.Ack, []byte{41, 6, 1, 2, 3, 4})
	s.Run(time.Second)
	must(s.conn.WriteBatch(make([]stack.Datagram, 2)))
	s.expect(wire.Data, []byte{42, 10, 1, 2, 3, 4, 0, 0x01, 0x86, 0xa0})
	equal(t, "bytes of options", len(s.expect(wire.Data).Options), 0)
}

func TestTheRoundTripLeavesOutTheTimeThatThePeerHeldOurTimestamp(t *testing.T) {
	s := requesting(t, stack.DialConfig{})
	request := s.expect(wire.Request)
	s.Run(100 * ms)
	s.send(wire.Response, confirmCCID2, slices.Concat([]byte{42, 8}, request.option(wire.OptTimestamp), []byte{0x0b, 0xb8}))
	equal(t, "round trip", s.conn.Info().RTT, 70*ms)
}

func TestNDPCountFollowsTheRFCsExample(t *testing.T) {
	s := openServer(t, stack.Options{}, []byte{34, 4, 7, 1})
	// The handshake's Ack was N0. Then: N1 D2 N3 D4 D5.
	var counts []string
	for _, data := range []bool{false, true, false, true, true} {
		if data {
			must(s.conn.Write(nil))
		} else {
			s.send(wire.Sync)
		}
		counts = append(counts, fmt.Sprintf("%d", s.drain()[0].option(wire.OptNDPCount)))
	}
	equal(t, "counts", fmt.Sprint(counts), "[[1] [2] [] [1] []]")
}

func TestAcknowledgementsWaitForAnApplicationThatIsBehind(t *testing.T) {
	const ten = "0123456789"
	behind := func() *script {
		s := openServer(t, stack.Options{ReceiveBuffer: 100})
		s.inject(s.data(ten), s.data(ten))
		s.expect(wire.Ack)
		s.inject(s.data(ten), s.data(ten))
		s.Run(5 * ms)
		s.expectNothing()
		return s
	}
	slow := func(p sent) bool {
		for o, rest, ok := wire.NextOption(p.Options); ok; o, rest, ok = wire.NextOption(rest) {
			if o.Type == wire.OptSlowReceiver {
				return true
			}
		}
		return false
	}

	s := behind()
	s.expectRead(ten, ten, ten, ten)
	equal(t, "Slow Receiver once it has read", slow(s.expectAt(15*ms, wire.Ack)), true)
	s.inject(s.data(ten), s.data(""))
	s.expectRead(ten, "")
	s.expect(wire.Ack)
	s.inject(s.data(""), s.data(""))
	equal(t, "Slow Receiver once it keeps up", slow(s.expect(wire.Ack)), false)

	s = behind()
	equal(t, "Slow Receiver if it never reads", slow(s.expectAt(35*ms, wire.Ack)), true)

	s = behind()
	s.injectMarked(s.data(ten))
	s.expect(wire.Ack)
}

func TestAFullReceiveBufferIsReportedAndCounted(t *testing.T) {
	s := openServer(t, stack.Options{ReceiveBuffer: 20})
	s.inject(s.data("0123456789"), s.data("0123456789"), s.data("0123456789"))
	s.expect(wire.Ack, []byte{2, 40, 3, 0xa1, 38, 3, 4})
	s.expectDrops("receive_buffer_full", 2)
	s.expectRead("0123456789")
	s.inject(s.next(wire.DataAck), s.data("x"))
	if p := s.expect(wire.Ack); p.option(wire.OptDataDropped) != nil {
		t.Errorf("an acknowledged drop is reported again: %v", p.Options)
	}
}

func TestDataChecksumIsCRC32c(t *testing.T) {
	// RFC 3720 B.4 gives 0x8a9136aa for 32 zero bytes.
	zeros, option := make([]byte, 32), []byte{44, 6, 0x8a, 0x91, 0x36, 0xaa}
	s := openServer(t, stack.Options{DataChecksum: true})
	must(s.conn.Write(zeros))
	s.expect(wire.Data, option)
	s.inject(s.data(string(zeros), option), s.data("damaged", option))
	s.expect(wire.Ack, []byte{40, 3, 0xb0})
	s.expectRead(string(zeros))
}

func TestPartialCoverageIsAcceptedOnlyFromTheMinimumUp(t *testing.T) {
	for minimum, want := range map[uint8][]string{0: nil, 1: {"none....", "four...."}, 2: {"four...."}} {
		s := openServer(t, stack.Options{MinCoverage: minimum})
		none, four := s.data("none...."), s.data("four....")
		none.Partial, four.Partial, four.Coverage = true, true, 4
		s.inject(none, four)
		s.expectRead(want...)
		s.expectDrops("coverage_refused", uint64(2-len(want)))
	}
}

func TestPartialCoverageIsSentAsNegotiatedUntilRefused(t *testing.T) {
	s := openClient(t, stack.Options{SendCoverage: 2}, []byte{33, 6, 8, 3, 3, 4})
	must(s.conn.Write(make([]byte, 8)))
	equal(t, "coverage", s.expect(wire.Data).Coverage, 8)
	must(s.conn.Write(make([]byte, 7)))
	equal(t, "a shorter datagram is partial", s.expect(wire.Data).Partial, false)
	s.send(wire.Ack, []byte{38, 3, 1, 40, 4, 0, 0x80})
	must(s.conn.Write(make([]byte, 8)))
	equal(t, "partial after Drop Code 0", s.drain()[0].Partial, false)
}

func TestDataIsECNCapableUnlessThePeerIsNot(t *testing.T) {
	for incapable, want := range []uint8{46<<2 | 0b10, 46 << 2} {
		s := openServer(t, stack.Options{DSCP: 46}, []byte{32, 4, 4, byte(incapable)})
		must(s.conn.Write(nil))
		equal(t, "traffic class", s.expect(wire.Data).raw.TrafficClass, want)
	}
}

func TestAPeerThatStopsListeningEndsOurWrites(t *testing.T) {
	s := openServer(t, stack.Options{})
	must(s.conn.Write(nil))
	s.expect(wire.Data)
	s.send(wire.Ack, []byte{38, 3, 0, 40, 3, 0x90})
	if _, err := s.conn.Write(nil); !errors.Is(err, stack.ErrPeerClosed) {
		t.Errorf("write: %v", err)
	}
	s.inject(s.data("it may still talk"))
	s.expectRead("it may still talk")
}

func TestALastPacketThatIsNotAcknowledgedDrawsASyncAndNoTimeout(t *testing.T) {
	s := openServer(t, stack.Options{})
	must(s.conn.Write(nil))
	s.expect(wire.Data)
	s.await(wire.Sync)
	s.send(wire.SyncAck, []byte{38, 3, 1})
	s.Run(time.Hour)
	s.expectNothing()
	info := s.conn.Info()
	equal(t, "timeouts and losses", info.Timeouts+info.Lost, 0)
}

func TestKeepAliveSendsAnEmptyDatagramAfterSilence(t *testing.T) {
	s := openServer(t, stack.Options{KeepAlive: 15 * time.Second, ReportFates: true})
	for _, at := range []time.Duration{15 * time.Second, 30 * time.Second} {
		s.Run(at - s.Elapsed())
		packets := s.drain()
		equal(t, "packets", len(packets), 1)
		equal(t, "an empty datagram", packets[0].Type.HasDatagram() && len(packets[0].Payload) == 0 && packets[0].at == at, true)
		s.send(wire.Ack, []byte{38, 3, 0})
	}
	equal(t, "events", s.conn.TryReadEvents(make([]stack.Event, 1)), 0)
}

func TestRefusedHandshakeDataIsNotTakenForRefusedCoverage(t *testing.T) {
	o := stack.Options{SendCoverage: 1, HandshakeData: []byte("unwanted")}
	s := partOpenClient(t, o, []byte{33, 5, 8, 1, 1}, []byte{40, 3, 0x80})
	must(s.conn.Write([]byte("x")))
	s.expect(wire.Ack)
	s.expect(wire.DataAck)
	// The drop is reported again until the report is acknowledged.
	s.send(wire.Ack, []byte{40, 4, 1, 0x80})
	equal(t, "coverage", s.conn.Info().SendCoverage, 1)
}

type linkWithoutECN struct{ scriptLink }

func (linkWithoutECN) Info() stack.LinkInfo { return stack.LinkInfo{} }

func TestWithoutECNNoDataIsAcceptedUntilThePeerKnows(t *testing.T) {
	s := newScript(t, stack.Config{})
	s.stack = must(stack.New(stack.Config{Links: []stack.Link{linkWithoutECN{scriptLink{s}}}, Clock: s.Network}))
	s.listen(stack.ListenConfig{})
	s.handshake()
	s.inject(s.data("its mark would go unseen"))
	s.await(wire.Ack, []byte{40, 3, 0x80})
	s.send(wire.Ack, []byte{35, 5, 4, 1, 1})
	s.inject(s.data("not ECN-capable"))
	s.expectRead("not ECN-capable")
}

func TestTheAckVectorNeverOutlastsTheDropsThatItCovers(t *testing.T) {
	s := openServer(t, stack.Options{ReceiveBuffer: 1})
	s.inject(s.data("kept"), s.data("dropped"))
	for range 50 { // The peer's Sequence Window is 100.
		s.send(wire.Sync)
	}
	reports := s.drain()
	equal(t, "Data Dropped", fmt.Sprintf("%x", reports[len(reports)-1].option(wire.OptDataDropped)), "31a0")

	// Drops that alternate with Acks outgrow the option's room.
	for range 400 {
		s.inject(s.data("dropped"))
		ack := s.next(wire.Ack)
		ack.Ack = reports[0].Seq.Add(-1)
		s.inject(ack)
	}
	s.drain()
	s.injectMarked(s.data("dropped"))
	report, covered := s.expect(wire.Ack), map[wire.OptionType]int{}
	for o, rest, ok := wire.NextOption(report.Options); ok; o, rest, ok = wire.NextOption(rest) {
		for _, block := range o.Data {
			covered[o.Type] += 1 + int(block&map[wire.OptionType]byte{wire.OptAckVector0: 0x3f, wire.OptDataDropped: 0x0f}[o.Type])
		}
	}
	equal(t, "drops were left out", covered[wire.OptDataDropped] < 800, true)
	equal(t, "packets in the Ack Vector", covered[wire.OptAckVector0], covered[wire.OptDataDropped])
}
