package tun

import (
	"encoding/json"
	"errors"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/testenv"
	"github.com/dccptun/dccptun/stack"
)

// deviceCounter reads a counter of the packets that the host gave the device.
func deviceCounter(ns *testenv.Namespace, name string) (n int) {
	text := ns.IP("-json -stats link show %s", DeviceName)
	ns.Do(func() error {
		var links []struct{ Stats64 struct{ TX map[string]int } }
		if err := json.Unmarshal([]byte(text), &links); err != nil {
			return err
		}
		n = links[0].Stats64.TX[name]
		return nil
	})
	return n
}

// queueWatcher notes the readers that each flow comes by, and answers every
// packet. A reader is known by its batch, which it reuses.
type queueWatcher struct {
	*recorder
	link *Link

	mu      sync.Mutex // guards readers
	readers map[uint16]map[*stack.Packet]bool
}

func (w *queueWatcher) Deliver(packets []stack.Packet) {
	for _, p := range packets {
		port := be.Uint16(p.Data)
		w.mu.Lock()
		if w.readers[port] == nil {
			w.readers[port] = map[*stack.Packet]bool{}
		}
		w.readers[port][&packets[0]] = true
		w.mu.Unlock()
		p.Data = slices.Concat(p.Data[2:4], p.Data[:2], p.Data[4:])
		if _, err := w.link.Send([]stack.Packet{p}); err != nil {
			w.Dropped(err.Error(), 1)
		}
	}
}

func TestConnectionsSpreadOverQueuesAndEachStaysOnOne(t *testing.T) {
	const queues, flows, rounds = 4, 200, 4
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(queues))
	a, b := testenv.Pair(t)
	w := &queueWatcher{recorder: newRecorder(1), link: mustOpen(t, b.Namespace, noRaw), readers: map[uint16]map[*stack.Packet]bool{}}
	w.link.Attach(w)
	e := open(t, a.Namespace, unconfined)
	for range rounds {
		for port := range uint16(flows) {
			e.send(stack.Packet{Path: pathOf(a.V4, b.V4), Data: append(be.AppendUint16(nil, 1000+port), payload(14)...)})
			await(t, "an answer", e.packets)
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	used := map[*stack.Packet]bool{}
	for port, readers := range w.readers {
		if len(readers) != 1 {
			t.Fatalf("port %d came by %d queues", port, len(readers))
		}
		for r := range readers {
			used[r] = true
		}
	}
	if len(used) != queues {
		t.Errorf("%d of %d queues were used", len(used), queues)
	}
}

// tally is a recorder that only counts its packets.
type tally struct {
	*recorder
	delivered atomic.Int64
}

func (c *tally) Deliver(packets []stack.Packet) { c.delivered.Add(int64(len(packets))) }

func TestABurstWaitsInTheDeviceAndTheExcessIsCounted(t *testing.T) {
	const burst, queued = 9000, 8192
	a, b := testenv.Pair(t)
	from, to := open(t, a.Namespace, unconfined), mustOpen(t, b.Namespace, unconfined)
	a.IP("neighbour replace %v dev eth0 lladdr %s", b.V4, hardwareAddress(b))
	from.send(slices.Repeat([]stack.Packet{{Path: pathOf(a.V4, b.V4), Data: payload(16)}}, burst)...)
	got := &tally{recorder: newRecorder(1)}
	to.Attach(got)
	testenv.Eventually(t, "every packet to be delivered or counted", func() bool {
		return int(got.delivered.Load())+got.dropped()[string(dropDeviceFull)] == burst
	})
	if n := got.delivered.Load(); n < queued || n == burst {
		t.Errorf("%d packets were delivered", n)
	}
}

func TestAFullInterfaceQueueCostsOnlyItsPackets(t *testing.T) {
	a, b := testenv.Pair(t)
	left, right := open(t, a.Namespace, unconfined), open(t, b.Namespace, unconfined)
	exchange(left, right, b.V4)
	exchange(left, right, b.V6)
	a.Run("tc", "qdisc", "add", "dev", "eth0", "root", "pfifo", "limit", "0")
	for _, path := range []stack.Path{pathOf(a.V4, b.V4), pathOf(a.V6, b.V6)} {
		if n, err := left.Send([]stack.Packet{{Path: path, Data: payload(16)}}); n != 0 || !errors.Is(err, unix.ENOBUFS) {
			t.Errorf("Send = %d, %v", n, err)
		}
	}
	a.Run("tc", "qdisc", "delete", "dev", "eth0", "root")
	exchange(left, right, b.V4)
	exchange(left, right, b.V6)
	if len(left.errors) > 0 {
		t.Errorf("the stack was told %+v", <-left.errors)
	}
}
