package sim

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/dccptun/dccptun/internal/sim"
	"github.com/dccptun/dccptun/stack"
	"github.com/dccptun/dccptun/stack/wire"
)

// patience is enough for every datagram of a run at TFRC's lowest rate.
const patience = 6 * time.Hour

// world is a connection between two hosts, with everything chosen by a seed.
type world struct {
	*sim.Network
	*rand.Rand
	hosts [2]*sim.Host
	pipes [2]*sim.Pipe
	apps  [2]*sim.App
	// story says what was chosen.
	story string
	// sent counts packets by type.
	sent map[wire.Type]int
	// wrapAfter, if set, is after how many packets each end's numbers wrap, as the
	// other sees them. Shifts holds what is added to them on the way.
	wrapAfter int64
	shifts    [2]int64
}

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

// newWorld opens a connection over a path that first gets these faults.
func newWorld(t *testing.T, seed uint64, faults func(*world, *sim.Conditions)) *world {
	t.Helper()
	n := sim.New(seed)
	w := &world{Network: n, Rand: n.Rand(), sent: map[wire.Type]int{}}
	n.Lateness = pick(w.Rand, 0, 2*ms)
	prefix := pick(w.Rand, "192.0.2.", "2001:db8::")
	w.hosts = [2]*sim.Host{n.AddHost(prefix+"1", stack.Config{}), n.AddHost(prefix+"2", stack.Config{})}
	w.pipes[0], w.pipes[1] = n.Join(w.hosts[0], w.hosts[1], sim.Conditions{
		Delay: pick(w.Rand, 20*time.Microsecond, ms, 20*ms, 150*ms), Rate: pick(w.Rand, 0, 1e6, 100e6), Queue: pick(w.Rand, 8, 100),
	})
	w.wrapAfter = pick(w.Rand, 0, 1+w.Int64N(100))
	for i, pipe := range w.pipes {
		faults(w, &pipe.Conditions)
		pipe.Filter = func(f *sim.Frame) bool { return w.pass(i, f) }
	}
	traceIfAsked(t, n)

	dial := stack.DialConfig{Encap: pick(w.Rand, wire.EncapRaw, wire.EncapUDP, wire.EncapNAT), Options: w.options()}
	dial.SendCCIDs, dial.ReceiveCCIDs = []uint8{pick(w.Rand, stack.CCIDs()...)}, []uint8{pick(w.Rand, stack.CCIDs()...)}
	listen := stack.ListenConfig{Local: netip.AddrPortFrom(netip.Addr{}, 5001), Options: w.options()}
	w.story = fmt.Sprintf("%v over %s, wrap after %d\nclient %+v\nserver %+v\nout  %+v\nback %+v",
		dial.Encap, prefix, w.wrapAfter, dial.Options, listen.Options, w.pipes[0].Conditions, w.pipes[1].Conditions)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("%s\nsent %v", w.story, w.sent)
		}
	})
	var err error
	w.apps[0], w.apps[1], err = n.Open(w.hosts[0], w.hosts[1], dial, listen)
	must(t, err)
	return w
}

// pass is a middlebox that counts the packets of one end, and renumbers them.
func (w *world) pass(from int, f *sim.Frame) bool {
	packet, _ := f.Packet()
	w.sent[packet.Type]++
	if w.wrapAfter > 0 {
		if w.shifts[from] == 0 {
			w.shifts[from] = -int64(packet.Seq) - w.wrapAfter
		}
		packet.Seq, packet.Ack = packet.Seq.Add(w.shifts[from]), packet.Ack.Add(-w.shifts[1-from])
		f.Rewrite(&packet)
	}
	return true
}

func (w *world) oneIn(n int) bool { return w.IntN(n) == 0 }

func (w *world) options() stack.Options {
	return stack.Options{
		DataChecksum: w.oneIn(4), ShortSeqnos: w.oneIn(2), HoldTimeWait: w.oneIn(2), ReportFates: w.oneIn(2),
	}
}

func noFaults(*world, *sim.Conditions) {}

func someFaults(w *world, c *sim.Conditions) {
	c.Loss, c.Mark = pick(w.Rand, 0, 0.01, 0.1), pick(w.Rand, 0, 0, 0.05)
	c.Reorder, c.ReorderBy = pick(w.Rand, 0, 0.02, 0.3), pick(w.Rand, c.Delay, 8*c.Delay)
	c.Duplicate, c.Corrupt = pick(w.Rand, 0, 0.02, 0.3), pick(w.Rand, 0, 0, 0.03)
	c.Jitter = pick(w.Rand, 0, c.Delay/2)
}

// addBursts comes after the handshake, whose few packets one burst could take.
func (w *world) addBursts() {
	for _, pipe := range w.pipes {
		pipe.BurstLoss, pipe.BurstLength = pick(w.Rand, 0, 0, 0.005), 1+w.IntN(6)
		w.story += fmt.Sprintf("\nbursts of %d with chance %g", pipe.BurstLength, pipe.BurstLoss)
	}
}

// exchange has each end write one of these numbers of datagrams, and waits until
// all have left.
func (w *world) exchange(counts ...int) {
	writing := len(w.apps)
	for _, app := range w.apps {
		app.Flood(pick(w.Rand, counts...), pick(w.Rand, 6, 160, 1200), func() { writing-- })
	}
	w.RunUntil(patience, func() bool { return writing == 0 && w.apps[0].Info().SendQueue+w.apps[1].Info().SendQueue == 0 })
}

// checkRecovery heals the path for a while, and holds that datagrams flow again.
func (w *world) checkRecovery(t *testing.T) {
	t.Helper()
	for _, pipe := range w.pipes {
		defer func(faulty sim.Conditions) { pipe.Conditions = faulty }(pipe.Conditions)
		pipe.Conditions = sim.Conditions{Delay: pipe.Delay, Filter: pipe.Filter}
	}
	w.Run(30 * time.Second)
	before := [...]int{w.apps[0].Received, w.apps[1].Received}
	w.exchange(10)
	w.Run(time.Second)
	for i, app := range w.apps {
		if got := app.Received - before[i]; got != 10 {
			t.Errorf("on a healed path end %d got %d of 10 datagrams: %+v", i, got, w.apps[1-i].Info())
		}
	}
}

// closeOne closes either end, or both at once.
func (w *world) closeOne() {
	for _, app := range pick(w.Rand, w.apps[:1], w.apps[1:], w.apps[:]) {
		_ = app.Close() // It may have ended already.
	}
}

// finish waits for silence, and checks what must hold after any run.
func (w *world) finish(t *testing.T) {
	t.Helper()
	if !w.RunUntil(patience, w.Idle) {
		t.Fatalf("still busy:\n%+v\n%+v", w.apps[0].Info(), w.apps[1].Info())
	}
	for i, app := range w.apps {
		if app.Fault != nil || app.End == nil {
			t.Errorf("end %d: fault %v, end %v: %+v", i, app.Fault, app.End, app.Info())
		}
		_ = app.Close()
		if s := w.hosts[i].Stats(); s.Conns+s.HalfOpen+s.TimeWait+s.QueuedBytes+w.hosts[i].RoutesHeld() != 0 {
			t.Errorf("host %d holds %d routes and %+v", i, w.hosts[i].RoutesHeld(), s)
		}
	}
	// Each data packet may draw a probe or a Reset, but answers must not feed on answers.
	if n := w.sent[wire.Sync] + w.sent[wire.Reset]; n > 60+w.sent[wire.Data]+w.sent[wire.DataAck] {
		t.Errorf("%d Syncs and Resets", n)
	}
}

func closedProperly(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, net.ErrClosed)
}
