package stack_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dccptun/dccptun/stack"
	"github.com/dccptun/dccptun/stack/wire"
)

func TestEachChangeGetsItsConfirm(t *testing.T) {
	for name, c := range map[string]struct{ change, confirm []byte }{
		"Sequence Window":            {[]byte{32, 9, 3, 0, 0, 0, 0, 0, 32}, []byte{35, 9, 3, 0, 0, 0, 0, 0, 32}},
		"Ack Ratio 0":                {[]byte{32, 5, 5, 0, 0}, []byte{35, 5, 5, 0, 0}},
		"Sequence Window too small":  {[]byte{32, 9, 3, 0, 0, 0, 0, 0, 31}, []byte{35, 3, 3}},
		"Sequence Window too large":  {[]byte{32, 9, 3, 0x40, 0, 0, 0, 0, 0}, []byte{35, 3, 3}},
		"wrong length":               {[]byte{32, 4, 5, 1}, []byte{35, 3, 5}},
		"Change R of non-negotiable": {[]byte{34, 5, 5, 0, 1}, []byte{33, 3, 5}},
		"unknown feature":            {[]byte{34, 4, 126, 1}, []byte{33, 3, 126}},
		"CCID 3's under CCID 2":      {[]byte{34, 4, 192, 1}, []byte{33, 3, 192}},
		"no value":                   {[]byte{34, 3, 7}, []byte{33, 3, 7}},
		"nothing shared":             {[]byte{32, 4, 2, 1}, []byte{35, 5, 2, 0, 0}},
		"our CCID stays":             {[]byte{34, 4, 1, 3}, []byte{33, 5, 1, 2, 2}},
		"Mandatory and met":          {[]byte{1, 34, 4, 7, 1}, []byte{33, 6, 7, 1, 1, 0}},
	} {
		t.Run(name, func(t *testing.T) {
			s := openServer(t, stack.Options{})
			s.send(wire.Ack, c.change)
			s.expect(wire.Ack, c.confirm)
			s.Run(time.Minute)
			s.expectNothing()
		})
	}
}

func TestOptionsThatResetTheConnection(t *testing.T) {
	for name, c := range map[string]struct {
		options []byte
		code    wire.ResetCode
		data    [3]byte
	}{
		"Mandatory unknown option":  {[]byte{1, 99, 5, 7, 8, 9}, wire.ResetMandatoryError, [3]byte{99, 7, 8}},
		"Mandatory invalid option":  {[]byte{1, 41, 3, 7}, wire.ResetMandatoryError, [3]byte{41, 7, 0}},
		"Mandatory CCID option":     {[]byte{1, 200, 2}, wire.ResetMandatoryError, [3]byte{200}},
		"Mandatory unknown feature": {[]byte{1, 34, 4, 126, 1}, wire.ResetMandatoryError, [3]byte{34, 126, 1}},
		"Mandatory invalid value":   {[]byte{1, 32, 4, 3, 1}, wire.ResetMandatoryError, [3]byte{32, 3, 1}},
		"Mandatory nothing shared":  {[]byte{1, 32, 4, 2, 1}, wire.ResetMandatoryError, [3]byte{32, 2, 1}},
		"Mandatory bad length":      {[]byte{1, 41, 200, 7}, wire.ResetMandatoryError, [3]byte{41}},
		"Mandatory last":            {[]byte{0, 0, 0, 1}, wire.ResetOptionError, [3]byte{1}},
		"Mandatory twice":           {[]byte{1, 1, 0, 0}, wire.ResetOptionError, [3]byte{1}},
	} {
		t.Run(name, func(t *testing.T) {
			s := openServer(t, stack.Options{})
			s.inject(s.data("options on Data never reset", c.options))
			s.expectRead("options on Data never reset")
			s.send(wire.Ack, c.options)
			equal(t, "data", s.expectReset(c.code).ResetData, c.data)
		})
	}
}

func TestOptionsThatAreIgnored(t *testing.T) {
	for _, options := range [][]byte{
		{1, 0},                       // Mandatory Padding
		{99, 3, 1, 17},               // unknown
		{41, 1, 1, 99, 2},            // a length below two hides what follows
		{41, 200, 1, 99, 2},          // as does one past the end
		{1, 33, 4, 126, 1},           // a Confirm of an unknown feature
		{35, 9, 3, 0, 0, 0, 0, 0, 1}, // a Confirm that answers nothing
	} {
		s := openServer(t, stack.Options{})
		s.send(wire.Ack, options)
		s.expectNothing()
		s.expectState(stack.StateOpen)
	}
}

func TestAReorderedChangeIsIgnored(t *testing.T) {
	s := openServer(t, stack.Options{})
	older, newer := s.next(wire.Ack, []byte{32, 5, 5, 0, 1}), s.next(wire.Ack, []byte{32, 5, 5, 0, 3})
	s.inject(newer)
	s.expect(wire.Ack, []byte{35, 5, 5, 0, 3})
	s.inject(older)
	s.inject(s.data("1"), s.data("2"))
	s.expectNothing()
	s.inject(s.data("3"))
	s.expect(wire.Ack)
}

func TestAChangeIsRepeatedWithBackoffUntilConfirmed(t *testing.T) {
	s := listening(t, stack.ListenConfig{})
	window := []byte{32, 9, 3, 0, 0, 0, 0, 4, 0}
	s.send(wire.Request, askForVectors, offerVectors)
	s.expect(wire.Response, window)
	s.send(wire.Ack)
	s.expect(wire.Ack, window)
	for _, at := range []time.Duration{50 * ms, 150 * ms, 350 * ms} {
		s.expectAt(at, wire.Ack, window)
	}
	s.send(wire.Ack, confirmWindow)
	s.Run(time.Hour)
	s.expectNothing()
}

func TestAWrongConfirmResets(t *testing.T) {
	for _, confirm := range [][]byte{
		{35, 6, 1, 3, 2, 3},          // the server's own order gives 2
		{35, 3, 1},                   // CCID must be understood
		{35, 9, 3, 0, 0, 0, 0, 4, 1}, // not the value that we announced
	} {
		s := requesting(t, stack.DialConfig{})
		s.expect(wire.Request)
		s.send(wire.Response, confirm)
		s.expectReset(wire.ResetOptionError)
	}
}

func TestTheServersOrderWinsUnlessItHasNone(t *testing.T) {
	offer := []byte{32, 5, 1, 3, 2, 34, 5, 1, 4, 2}
	info := openServer(t, stack.Options{SendCCIDs: []uint8{2, 4}, ReceiveCCIDs: []uint8{2, 3}}, offer).conn.Info()
	equal(t, "CCIDs", [2]uint8{info.SendCCID, info.ReceiveCCID}, [2]uint8{2, 2})
	info = openServer(t, stack.Options{}, offer).conn.Info()
	equal(t, "CCIDs", [2]uint8{info.SendCCID, info.ReceiveCCID}, [2]uint8{4, 3})
}

func TestAChangeAnswersOurOwnChange(t *testing.T) {
	// A Linux server's Response: Changes of Send Ack Vector, and no Confirms of it.
	s := requesting(t, stack.DialConfig{})
	s.expect(wire.Request, []byte{34, 5, 6, 1, 0})
	s.send(wire.Response, confirmCCID2, confirmWindow, []byte{1, 32, 4, 6, 1, 1, 34, 4, 6, 1})
	ack := s.expect(wire.Ack, []byte{35, 5, 6, 1, 1}, []byte{33, 6, 6, 1, 1, 0})
	equal(t, "bytes of Change R", len(ack.option(wire.OptChangeR)), 0)
	must(s.conn.Write(nil))
	s.expect(wire.DataAck)
}

func TestCCID2SendsNoDataWithoutAckVectors(t *testing.T) {
	s := requesting(t, stack.DialConfig{})
	s.expect(wire.Request)
	must(s.conn.Write(nil))
	s.send(wire.Response, confirmCCID2, confirmWindow)
	s.expect(wire.Ack, []byte{34, 5, 6, 1, 0})
	s.expectNothing()
	s.send(wire.Ack, []byte{33, 3, 6})
	s.expectReset(wire.ResetOptionError)
}

func TestNoCommonCCIDNamesBothLists(t *testing.T) {
	for _, c := range []struct{ client, server []uint8 }{{[]uint8{3, 4}, []uint8{2}}, {[]uint8{2}, []uint8{4, 3}}} {
		a, b := stacks(t, wire.EncapRaw)
		must(b.Listen(stack.ListenConfig{Local: serverAddr, Options: stack.Options{ReceiveCCIDs: c.server}}))
		_, err := a.Dial(t.Context(), stack.DialConfig{Remote: serverAddr, Options: stack.Options{SendCCIDs: c.client}})
		want := map[int]string{2: "client allows [3 4], server allows [2]", 1: "client allows [2], server allows [4 3]"}[len(c.client)]
		if !errors.Is(err, stack.ErrNoCommonCCID) || !strings.Contains(err.Error(), want) {
			t.Errorf("error %v, want %q", err, want)
		}
	}
}

func TestBadOptionsAreRefusedByName(t *testing.T) {
	s := newScript(t, stack.Config{})
	for want, o := range map[string]stack.Options{
		"CCID 5":         {SendCCIDs: []uint8{5}},
		"listed twice":   {ReceiveCCIDs: []uint8{2, 2}},
		"coverage":       {MinCoverage: 16},
		"DSCP":           {DSCP: 64},
		"send queue":     {SendQueue: -1},
		"policy":         {QueuePolicy: 9},
		"receive buffer": {ReceiveBuffer: -1},
		"keep-alive":     {KeepAlive: time.Nanosecond},
		"handshake data": {HandshakeData: slices.Repeat([]byte{0}, 513)},
	} {
		if _, err := s.stack.Connect(stack.DialConfig{Remote: s.peer, Options: o}); !errors.Is(err, stack.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("error %v, want one about %s", err, want)
		}
	}
}

func TestAPeerMayWithdrawPartialCoverage(t *testing.T) {
	s := openServer(t, stack.Options{}, []byte{32, 4, 8, 3})
	s.send(wire.Ack, []byte{1, 32, 4, 8, 0})
	equal(t, "the value confirmed", s.expect(wire.Ack).option(wire.OptConfirmR)[1], 0)
}

func TestAPeerMayChangeItsCCIDInMidConnection(t *testing.T) {
	s := openServer(t, stack.Options{})
	s.inject(s.data("under 2"))
	s.send(wire.Ack, []byte{32, 4, 1, 3})
	s.expect(wire.Ack, []byte{1, 3, 3, 2, 4})
	s.inject(s.data("under 3"))
	const receiveRate = 194
	equal(t, "bytes of Receive Rate", len(s.await(wire.Ack).option(receiveRate)), 4)
	s.expectRead("under 2", "under 3")
	info := s.conn.Info()
	equal(t, "CCIDs", [2]uint8{info.SendCCID, info.ReceiveCCID}, [2]uint8{2, 3})
}

func TestAConfirmMustAcknowledgeTheLatestChange(t *testing.T) {
	s := openServer(t, stack.Options{})
	old := s.ack
	for range 300 {
		s.send(wire.Sync)
		s.expect(wire.SyncAck)
	}
	stale := func(options ...[]byte) wire.Packet {
		p := s.next(wire.Ack, options...)
		p.Ack = old
		return p
	}
	// An acknowledgement 300 packets behind calls for a Sequence Window of 3000.
	change, confirm := []byte{32, 9, 3, 0, 0, 0, 0, 0x0b, 0xb8}, []byte{35, 9, 3, 0, 0, 0, 0, 0x0b, 0xb8}
	s.inject(stale())
	s.expect(wire.Ack, change)
	s.inject(stale(confirm))
	s.await(wire.Ack, change)
	s.send(wire.Ack, confirm)
	s.Run(time.Hour)
	s.expectNothing()
}

func TestADamagedSyncIsReportedAsCorrupt(t *testing.T) {
	for text, want := range map[string]string{"123456789": "", "123456780": "\xb0"} {
		s := openServer(t, stack.Options{})
		sync := s.next(wire.Sync, []byte{44, 6, 0xe3, 0x06, 0x92, 0x83})
		sync.Payload = []byte(text)
		s.inject(sync)
		equal(t, "Data Dropped", string(s.expect(wire.SyncAck).option(wire.OptDataDropped)), want)
	}
}
