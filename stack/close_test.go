package stack_test

import (
	"context"
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"github.com/dccptun/dccptun/stack"
	"github.com/dccptun/dccptun/stack/wire"
)

func (s *script) expectEnd(timeWait int) {
	s.Helper()
	if err := s.conn.Wait(s.Context()); err != nil {
		s.Fatal(err)
	}
	stats := s.stack.Stats()
	equal(s, "connections and TIMEWAIT entries", [2]int{stats.Conns, stats.TimeWait}, [2]int{0, timeWait})
}

func TestWhoeverSendsCloseHoldsTimeWait(t *testing.T) {
	toldLater := openServer(t, stack.Options{})
	toldLater.conn.SetHoldTimeWait(true)
	for _, s := range []*script{openClient(t, stack.Options{}), openServer(t, stack.Options{HoldTimeWait: true}), toldLater} {
		must(0, s.conn.Close())
		s.expect(wire.Close)
		s.expectState(stack.StateClosing)
		s.reset(wire.ResetClosed)
		s.expectNothing()
		s.expectEnd(1)
	}
}

func TestAServerClosesWithCloseReqAndHoldsNothing(t *testing.T) {
	s := openServer(t, stack.Options{})
	must(0, s.conn.Close())
	s.expect(wire.CloseReq)
	s.expectAt(210*ms, wire.CloseReq)
	s.expectAt(610*ms, wire.CloseReq)
	s.send(wire.Close)
	s.expectReset(wire.ResetClosed)
	s.expectEnd(0)
}

func TestAClientObeysCloseReqAndStillReadsWhatCame(t *testing.T) {
	s := openClient(t, stack.Options{})
	s.inject(s.data("last"), s.next(wire.CloseReq))
	s.expect(wire.Close)
	if _, err := s.conn.Write(nil); !errors.Is(err, stack.ErrPeerClosed) {
		t.Errorf("write: %v", err)
	}
	s.await(wire.Close)
	// The first Reset was lost, and the server has forgotten us.
	s.reset(wire.ResetNoConnection)
	s.expectEnd(1)
	s.expectRead("last")
	if _, err := s.conn.Read(nil); !errors.Is(err, io.EOF) {
		t.Errorf("read: %v", err)
	}
}

func TestSimultaneousClosesEndCleanly(t *testing.T) {
	s := openClient(t, stack.Options{})
	must(0, s.conn.Close())
	s.expect(wire.Close)
	s.send(wire.Close)
	s.expectReset(wire.ResetClosed)
	s.expectEnd(0)
}

func TestCloseFollowsTheQueuedDatagrams(t *testing.T) {
	s := openClient(t, stack.Options{})
	must(s.conn.WriteBatch(make([]stack.Datagram, 4)))
	must(0, s.conn.Close())
	equal(t, "packets in the first window", len(s.drain()), 3)
	s.send(wire.Ack, []byte{38, 3, 2})
	equal(t, "the last datagram comes next", s.out[0].Type.HasDatagram(), true)
	equal(t, "the packet after it", s.drain()[1].Type, wire.Close)
}

func TestTimeWaitRefusesTheFlowForFourMinutes(t *testing.T) {
	s := openServer(t, stack.Options{})
	s.reset(wire.ResetAborted)
	var reset *stack.ResetError
	if _, err := s.conn.Read(nil); !errors.As(err, &reset) || reset.Code != wire.ResetAborted || reset.Local {
		t.Errorf("read: %v", err)
	}
	equal(t, "state", s.stack.Conns()[0].State, stack.StateTimeWait)
	s.Run(4*time.Minute - ms)
	s.send(wire.Request)
	s.expectReset(wire.ResetNoConnection)
	s.Run(ms)
	equal(t, "nothing is left to do", s.Idle(), true)
	s.handshake()
}

func TestAFixedPortIsReusedInTimeWaitFarFromTheOldNumbers(t *testing.T) {
	s := openClient(t, stack.Options{})
	dial := stack.DialConfig{Remote: s.peer, Local: s.local}
	if _, err := s.stack.Connect(dial); !errors.Is(err, stack.ErrAddrInUse) {
		t.Errorf("a second connection on one flow: %v", err)
	}
	old := s.ack
	s.reset(wire.ResetAborted)
	must(s.stack.Connect(dial))
	if distance := s.expect(wire.Request).Seq.Sub(old); distance < 1<<46 {
		t.Errorf("the new numbers start %d after the old", distance)
	}
}

func TestTimeWaitIsBounded(t *testing.T) {
	s := newScript(t, stack.Config{MaxTimeWait: 64})
	for range 1000 {
		s.local = must(s.stack.Connect(stack.DialConfig{Remote: s.peer})).Info().Local
		s.expect(wire.Request)
		s.reset(wire.ResetConnectionRefused)
	}
	equal(t, "entries", s.stack.Stats().TimeWait, 64)
}

func TestASilentPeerTimesOutButAnIdleOneDoesNot(t *testing.T) {
	s := openClient(t, stack.Options{PeerTimeout: time.Minute})
	s.Run(time.Hour)
	s.expectNothing()
	must(s.conn.Write(nil))
	s.Run(time.Minute)
	packets := s.drain()
	equal(t, "the last packet's code", packets[len(packets)-1].ResetCode, wire.ResetAborted)
	if err := s.conn.Wait(t.Context()); !errors.Is(err, stack.ErrTimeout) {
		t.Errorf("error %v", err)
	}
}

func TestClosingAListenerResetsWhatWasNotAccepted(t *testing.T) {
	s := listening(t, stack.ListenConfig{})
	s.send(wire.Request)
	s.expect(wire.Response)
	s.inject(s.next(wire.DataAck))
	s.drain()
	must(0, s.listener.Close())
	s.expectReset(wire.ResetAborted)
	equal(t, "queued bytes", s.stack.Stats().QueuedBytes, 0)
	if _, err := s.listener.Accept(t.Context()); !errors.Is(err, net.ErrClosed) {
		t.Errorf("accept: %v", err)
	}
}

func TestShutdownClosesProperlyAndThenResets(t *testing.T) {
	s := openClient(t, stack.Options{})
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := s.stack.Shutdown(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("error %v", err)
	}
	s.expect(wire.Close)
	s.expectReset(wire.ResetAborted)
	if _, err := s.stack.Connect(stack.DialConfig{Remote: s.peer}); !errors.Is(err, net.ErrClosed) {
		t.Errorf("connect: %v", err)
	}
}

func TestDatagramsThatAwaitAConfirmFromASilentPeerTimeOut(t *testing.T) {
	s := listening(t, stack.ListenConfig{})
	s.send(wire.Request, askForVectors)
	s.expect(wire.Response)
	s.send(wire.Ack)
	s.conn = must(s.listener.TryAccept())
	must(s.conn.Write(nil))
	must(0, s.conn.Close())
	s.Run(4 * time.Minute)
	s.expectState(stack.StateClosed)
}

func TestADeadlineDoesNotKeepAnEndedConnection(t *testing.T) {
	s := openServer(t, stack.Options{})
	must(0, s.conn.SetReadDeadline(s.Now().Add(time.Hour)))
	s.conn.Abort()
	must(0, s.conn.SetWriteDeadline(s.Now().Add(time.Hour)))
	equal(t, "no timer is left", s.Idle(), true)
}

func TestAFlowReusedInTimeWaitAvoidsTheOldShortNumbersToo(t *testing.T) {
	s := requesting(t, stack.DialConfig{Local: serverAddr})
	for old := s.expect(wire.Request).Seq; s.Elapsed() < 200*ms; s.Run(ms) {
		s.reset(wire.ResetTooBusy)
		must(s.stack.Connect(stack.DialConfig{Local: serverAddr, Remote: s.peer, Service: service}))
		iss := s.expect(wire.Request).Seq
		if ahead := iss.Extend(old).Sub(old); ahead < 1<<20 {
			t.Fatalf("the low 24 bits lie %d ahead of the old connection's", ahead)
		}
		old = iss
	}
}
