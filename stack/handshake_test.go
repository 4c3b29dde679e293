package stack_test

import (
	"bytes"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dccptun/dccptun/stack"
	"github.com/dccptun/dccptun/stack/wire"
)

func TestRequestsBackOffAndEndInAnAbort(t *testing.T) {
	s := requesting(t, stack.DialConfig{})
	first := s.expect(wire.Request)
	equal(t, "Service Code", first.Service, service)
	equal(t, "MayFragment", first.raw.MayFragment, true)
	for i, at := range []int{1, 3, 7, 15, 31, 63, 127} {
		equal(t, "sequence number", s.expectAt(time.Duration(at)*time.Second, wire.Request).Seq, first.Seq.Add(int64(i+1)))
	}
	reset := s.expectAt(3*time.Minute, wire.Reset)
	equal(t, "code", reset.ResetCode, wire.ResetAborted)
	equal(t, "Acknowledgement Number", reset.Ack, 0)
	equal(t, "timed out", errors.Is(s.conn.Handshake(t.Context()), stack.ErrTimeout), true)
	equal(t, "connections", s.stack.Stats().Conns, 0)
}

func TestInRequestOnlyAnAnswerToTheRequestCounts(t *testing.T) {
	s := requesting(t, stack.DialConfig{})
	request := s.expect(wire.Request)
	for _, p := range []wire.Packet{
		{Type: wire.Response, Ack: request.Seq.Add(1), Service: service},
		{Type: wire.Response, Ack: request.Seq.Add(-1), Service: service},
		{Type: wire.Response, Ack: request.Seq, Service: service + 1},
		{Type: wire.Sync, Seq: 11, Ack: request.Seq},
		{Type: wire.Data, Seq: 12},
	} {
		s.inject(p)
		reset := s.expectReset(wire.ResetPacketError)
		equal(t, "Data 1", reset.ResetData[0], byte(p.Type))
		equal(t, "Acknowledgement Number", reset.Ack, p.Seq)
	}
	s.inject(wire.Packet{Type: wire.Reset, Ack: request.Seq.Add(7)})
	s.expectNothing()
	s.expectState(stack.StateRequest)
}

func TestEitherResetForAClosedPortMeansRefused(t *testing.T) {
	for _, code := range []wire.ResetCode{wire.ResetNoConnection, wire.ResetConnectionRefused} {
		s := requesting(t, stack.DialConfig{})
		s.expect(wire.Request)
		s.reset(code)
		var reset *stack.ResetError
		if err := s.conn.Handshake(t.Context()); !errors.As(err, &reset) || reset.Code != wire.ResetConnectionRefused {
			t.Errorf("%s gives %v", code, err)
		}
	}
}

func TestAPeersErrorTextStaysText(t *testing.T) {
	s := requesting(t, stack.DialConfig{})
	s.expect(wire.Request)
	p := s.next(wire.Reset)
	p.Payload = []byte("go\x1b[2J\naway" + strings.Repeat("!", 1000))
	s.inject(p)
	if text := s.conn.Handshake(t.Context()).Error(); strings.ContainsAny(text, "\x1b\n") || len(text) > 300 || !strings.Contains(text, "away") {
		t.Errorf("error %q", text)
	}
}

func TestRequestsAreRefusedWithTheRightCode(t *testing.T) {
	s := listening(t, stack.ListenConfig{Services: []wire.ServiceCode{0, service}})
	for _, c := range []struct {
		request wire.Packet
		code    wire.ResetCode
	}{
		{wire.Packet{DstPort: 9, Service: service}, wire.ResetConnectionRefused},
		{wire.Packet{Service: service + 1}, wire.ResetBadServiceCode},
		{wire.Packet{Service: wire.InvalidServiceCode}, wire.ResetBadServiceCode},
	} {
		c.request.Seq = 77
		s.inject(c.request)
		reset := s.expectReset(c.code)
		equal(t, "numbers", [2]wire.Seq{reset.Seq, reset.Ack}, [2]wire.Seq{0, 77})
	}
	s.inject(wire.Packet{Service: 0})
	equal(t, "Service Code", s.expect(wire.Response).Service, 0)
}

func TestAPacketWithoutAConnectionDrawsAResetWithItsNumbers(t *testing.T) {
	s := listening(t, stack.ListenConfig{})
	for _, c := range []struct {
		p   wire.Packet
		seq wire.Seq
	}{
		{wire.Packet{Type: wire.Ack, Seq: 5, Ack: 99}, 100},
		{wire.Packet{Type: wire.Data, Seq: 5}, 0},
		{wire.Packet{Type: wire.Ack, Seq: 5, Ack: 1<<24 - 1, Short: true}, 0},
	} {
		s.inject(c.p)
		reset := s.expectReset(wire.ResetNoConnection)
		equal(t, "numbers", [2]wire.Seq{reset.Seq, reset.Ack}, [2]wire.Seq{c.seq, 5})
	}
	s.reset(wire.ResetAborted)
	s.expectNothing()
}

func TestResetsWithoutAConnectionAreRateLimited(t *testing.T) {
	s := newScript(t, stack.Config{})
	for range 10_000 {
		s.send(wire.Ack)
		s.Run(time.Millisecond)
		s.send(wire.Ack)
	}
	if n := len(s.out); n < 10*1024 || n > 10*1024+256 {
		t.Errorf("%d Resets in ten seconds", n)
	}
}

func TestMalformedPacketsAreCountedAndNotAnswered(t *testing.T) {
	s := listening(t, stack.ListenConfig{})
	for reason, damage := range map[wire.Malformed]func([]byte) []byte{
		wire.ErrTruncated:  func(b []byte) []byte { return b[:11] },
		wire.ErrType:       func(b []byte) []byte { b[8] = 11<<1 | 1; return b },
		wire.ErrDataOffset: func(b []byte) []byte { b[4] = 4; return b },
		wire.ErrShortSeq:   func(b []byte) []byte { b[8] = 0; return b },
		wire.ErrCoverage:   func(b []byte) []byte { b[5] = 2; return b },
		wire.ErrChecksum:   func(b []byte) []byte { b[15]++; return b },
	} {
		p := s.encode(s.next(wire.Request))
		p.Data = damage(p.Data)
		s.link.Deliver([]stack.Packet{p})
		s.expectNothing()
		s.expectDrops(string(reason), 1)
	}
}

func TestAResponseIsRepeatedOnlyForANewRequest(t *testing.T) {
	s := listening(t, stack.ListenConfig{})
	request := s.next(wire.Request, askForVectors)
	s.inject(request)
	first := s.expect(wire.Response)
	s.Run(time.Minute)
	s.inject(request)
	s.expectNothing()
	s.send(wire.Request, askForVectors)
	second := s.expect(wire.Response, []byte{33, 6, 6, 1, 1, 0})
	equal(t, "numbers", [2]wire.Seq{second.Seq, second.Ack}, [2]wire.Seq{first.Seq.Add(1), s.seq})
	equal(t, "code", s.expectAt(8*time.Minute, wire.Reset).ResetCode, wire.ResetAborted)
	equal(t, "half-open connections", s.stack.Stats().HalfOpen, 0)
}

func TestDataInRespondDrawsASyncButDataAckOpens(t *testing.T) {
	s := listening(t, stack.ListenConfig{})
	s.send(wire.Request, askForVectors, offerVectors)
	s.expect(wire.Response)
	s.inject(s.data("early"))
	equal(t, "Sync's acknowledgement", s.expect(wire.Sync).Ack, s.seq)
	p := s.next(wire.DataAck)
	p.Payload = []byte("first")
	s.inject(p)
	s.conn = must(s.listener.TryAccept())
	s.expectRead("first")
}

func TestPartOpenEchoesCookiesAndSendsNoData(t *testing.T) {
	cookies := []byte{36, 5, 1, 2, 3, 36, 3, 4}
	s := partOpenClient(t, stack.Options{}, cookies, []byte{1, 32, 4, 4, 1})
	confirm := []byte{35, 6, 4, 1, 0, 1}
	s.expect(wire.Ack, cookies, confirm)
	must(s.conn.Write([]byte("x")))
	s.expect(wire.DataAck, cookies, confirm)
	s.send(wire.Ack, []byte{38, 3, 1})
	must(s.conn.Write([]byte("y")))
	if p := s.drain()[0]; p.option(wire.OptInitCookie) != nil || p.option(wire.OptConfirmR) != nil {
		t.Errorf("an open connection sends options %v", p.Options)
	}
}

func TestADatagramWithNoRoomInPartOpenWaitsForTheServer(t *testing.T) {
	s := partOpenClient(t, stack.Options{}, wire.AppendOption(nil, wire.OptInitCookie, make([]byte, 100)...))
	s.expect(wire.Ack)
	must(s.conn.Write(make([]byte, s.conn.MaxDatagram())))
	s.expect(wire.Ack)
	s.expect(wire.Sync)
	s.expectNothing()
	s.send(wire.SyncAck)
	equal(t, "size", len(s.expect(wire.Data).Payload), 1424)
}

func TestPartOpenRepeatsItsAckAndThenAsksWithASync(t *testing.T) {
	s := partOpenClient(t, stack.Options{})
	s.expect(wire.Ack)
	s.expectAt(210*time.Millisecond, wire.Ack)
	s.expectAt(610*time.Millisecond, wire.Ack)
	s.expect(wire.Sync)
	s.send(wire.Sync)
	s.expect(wire.SyncAck)
	s.expectState(stack.StatePartOpen)
	s.send(wire.SyncAck)
	s.Run(time.Hour)
	s.expectNothing()
	s.expectState(stack.StateOpen)
}

func TestHandshakeDataIsKeptOnceAndOnlyIfAskedFor(t *testing.T) {
	for _, accept := range []bool{true, false} {
		s := listening(t, stack.ListenConfig{Options: stack.Options{AcceptHandshakeData: accept, HandshakeData: []byte("welcome")}})
		var dropped [][]byte
		for _, text := range []string{"hello", "again"} {
			request := s.next(wire.Request, askForVectors, offerVectors)
			request.Payload = []byte(text)
			s.inject(request)
			response := s.expect(wire.Response)
			equal(t, "Response data", string(response.Payload), "welcome")
			dropped = append(dropped, response.option(wire.OptDataDropped))
		}
		s.send(wire.Ack)
		s.conn = must(s.listener.TryAccept())
		s.expectRead()
		want, wantDropped := "", [][]byte{{0x80}, {0x81}}
		if accept {
			want, wantDropped = "hello", [][]byte{nil, {0x80}}
		}
		equal(t, "handshake data", string(s.conn.HandshakeData()), want)
		equal(t, "Data Dropped as expected", slices.EqualFunc(dropped, wantDropped, bytes.Equal), true)
	}
}

func TestInitialSequenceNumbersAndPortsAreSpreadOut(t *testing.T) {
	s := newScript(t, stack.Config{})
	var seqBits, portBits [48]int
	for range 400 {
		must(s.stack.Connect(stack.DialConfig{Remote: s.peer}))
		p := s.expect(wire.Request)
		for bit := range 48 {
			seqBits[bit] += int(p.Seq >> bit & 1)
			portBits[bit] += int(p.SrcPort >> bit & 1)
		}
	}
	for _, ones := range slices.Concat(seqBits[:], portBits[:15]) {
		if ones < 150 || ones > 250 {
			t.Fatalf("bits set in 400 tries: sequence numbers %v, ports %v", seqBits, portBits[:15])
		}
	}
}

func TestListenersShareAPortOnlyWithOtherCodes(t *testing.T) {
	s := listening(t, stack.ListenConfig{})
	listen := func(addr string, codes ...wire.ServiceCode) (*stack.Listener, error) {
		return s.stack.Listen(stack.ListenConfig{Local: netip.MustParseAddrPort(addr), Services: codes})
	}
	for _, c := range []struct {
		addr string
		code wire.ServiceCode
		want error
	}{
		{"192.0.2.2:5001", service, stack.ErrAddrInUse},
		{"0.0.0.0:5001", service, stack.ErrAddrInUse},
		{"[::]:5001", service, stack.ErrAddrInUse},
		{"192.0.2.2:5002", wire.InvalidServiceCode, stack.ErrInvalid},
		{"192.0.2.3:5001", service, nil},
		{"192.0.2.2:5002", service, nil},
	} {
		if _, err := listen(c.addr, c.code); !errors.Is(err, c.want) {
			t.Errorf("%s with code %d: %v, want %v", c.addr, c.code, err, c.want)
		}
	}
	other := must(listen("[::]:5001", 7, 8))
	s.inject(wire.Packet{Type: wire.Request, Seq: 1, Service: 8})
	s.expect(wire.Response)
	s.inject(wire.Packet{Type: wire.Ack, Seq: 2, Ack: s.ack})
	equal(t, "the code chosen", must(other.TryAccept()).Info().Service, 8)
	equal(t, "the first listener's pending", s.listener.Info().Pending, 0)
}

func TestAListenerForIPv6OnlyLeavesIPv4Alone(t *testing.T) {
	s := listening(t, stack.ListenConfig{})
	config := stack.ListenConfig{Local: netip.MustParseAddrPort("[::]:5001"), Services: []wire.ServiceCode{service, 8}, IPv6Only: true}
	must(s.stack.Listen(config))
	if _, err := s.stack.Listen(config); !errors.Is(err, stack.ErrAddrInUse) {
		t.Errorf("a second one: %v", err)
	}
	s.inject(wire.Packet{Type: wire.Request, Seq: 1, Service: 8})
	s.expectReset(wire.ResetBadServiceCode)
}

func TestLimitsRefuseARequestAndAreCounted(t *testing.T) {
	for reason, c := range map[string]struct {
		stack   stack.Config
		backlog int
		code    wire.ResetCode
	}{
		"backlog_full":     {backlog: 1, code: wire.ResetTooBusy},
		"connection_limit": {stack: stack.Config{MaxConns: 1}, code: wire.ResetTooBusy},
		"not_admitted": {
			stack: stack.Config{Admit: func(r stack.Request) bool { return r.Remote.Port() == 40000 }},
			code:  wire.ResetConnectionRefused,
		},
	} {
		s := newScript(t, c.stack)
		s.listen(stack.ListenConfig{Backlog: c.backlog})
		s.send(wire.Request)
		s.expect(wire.Response)
		s.send(wire.Ack)
		s.drain()
		s.inject(wire.Packet{Type: wire.Request, SrcPort: 40001, Service: service})
		s.expectReset(c.code)
		s.expectDrops(reason, 1)
	}
}

func TestAnICMPErrorEndsAHandshakeOnlyIfItQuotesOurRequest(t *testing.T) {
	s := requesting(t, stack.DialConfig{})
	quote := s.expect(wire.Request).raw.Data
	forged := bytes.Clone(quote)
	forged[15]++
	s.icmp(stack.ProtocolUnreachable, 0, forged)
	s.icmp(stack.ProtocolUnreachable, 0, quote[:8])
	s.icmp(stack.ProtocolUnreachable, 0, quote[:15])
	s.expectState(stack.StateRequest)
	s.icmp(stack.ProtocolUnreachable, 0, quote[:16])
	var unreachable *stack.UnreachableError
	if err := s.conn.Handshake(t.Context()); !errors.As(err, &unreachable) || unreachable.Kind != stack.ProtocolUnreachable {
		t.Errorf("error %v", err)
	}
	s.expectNothing()
}

func TestARepeatedRequestCannotChangeTheServiceCode(t *testing.T) {
	s := listening(t, stack.ListenConfig{Services: []wire.ServiceCode{service, service + 1}})
	s.send(wire.Request)
	s.expect(wire.Response)
	for _, code := range []wire.ServiceCode{service + 1, wire.InvalidServiceCode} {
		request := s.next(wire.Request)
		request.Service = code
		s.inject(request)
		s.expect(wire.Sync)
		s.expectNothing()
	}
}

func TestEverySocketHasAServiceCodeAndAClientsNeverChanges(t *testing.T) {
	s := newScript(t, stack.Config{})
	s.listener = must(s.stack.Listen(stack.ListenConfig{Local: s.local}))
	s.send(wire.Request)
	s.expectReset(wire.ResetBadServiceCode)
	s.inject(wire.Packet{Type: wire.Request})
	equal(t, "the code of a listener that names none", s.expect(wire.Response).Service, 0)

	for _, code := range []wire.ServiceCode{0, service} {
		conn := must(s.stack.Connect(stack.DialConfig{Remote: s.peer, Service: code}))
		for range 3 {
			equal(t, "a Request's code", s.await(wire.Request).Service, code)
		}
		conn.Abort()
		s.expectReset(wire.ResetAborted)
	}
	if _, err := s.stack.Connect(stack.DialConfig{Remote: s.peer, Service: wire.InvalidServiceCode}); !errors.Is(err, stack.ErrInvalid) {
		t.Errorf("a client with the invalid code: %v", err)
	}
}
