package stack_test

import (
	"context"
	"fmt"
	"net/netip"
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/dccptun/dccptun/stack"
	"github.com/dccptun/dccptun/stack/wire"
)

const (
	benchSize  = 1400
	benchBatch = 32
)

type pair struct{ client, server *stack.Conn }

// manyConnected spreads connections over ports, as one has only 32,768 clients.
func manyConnected(tb testing.TB, n int) []pair {
	tb.Helper()
	a, b := stacks(tb, wire.EncapRaw)
	pairs := make([]pair, n)
	var l *stack.Listener
	for i := range pairs {
		remote := netip.AddrPortFrom(serverAddr.Addr(), serverAddr.Port()+uint16(i/10_000))
		if i%10_000 == 0 {
			l = must(b.Listen(stack.ListenConfig{Local: remote}))
		}
		pairs[i].client = must(a.Dial(context.Background(), stack.DialConfig{Remote: remote}))
		pairs[i].server = must(l.Accept(context.Background()))
	}
	return pairs
}

// pump is an application at each end of a connection.
type pump struct {
	out   []stack.Datagram
	bufs  [][]byte
	sizes []int
}

func newPump() *pump {
	p := &pump{sizes: make([]int, benchBatch)}
	for range benchBatch {
		p.out = append(p.out, stack.Datagram{Data: make([]byte, benchSize)})
		p.bufs = append(p.bufs, make([]byte, benchSize))
	}
	return p
}

// transfer writes a batch and reads all of it at the other end.
func (p *pump) transfer(from, to *stack.Conn) {
	for left := must(from.WriteBatch(p.out)); left > 0; {
		left -= must(to.ReadBatch(p.bufs, p.sizes))
	}
}

// warm takes connections out of slow start.
func (p *pump) warm(pairs []pair) {
	for _, c := range pairs {
		for range 10 {
			p.transfer(c.client, c.server)
		}
	}
}

func reportRate(b *testing.B) {
	b.Helper()
	b.ReportMetric(float64(b.N*benchBatch)/b.Elapsed().Seconds(), "datagrams/s")
}

func benchmarkRoundRobin(b *testing.B, conns int) {
	b.Helper()
	pairs, p := manyConnected(b, conns), newPump()
	p.warm(pairs)
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		p.transfer(pairs[i%conns].client, pairs[i%conns].server)
	}
	reportRate(b)
}

// BenchmarkThroughput moves datagrams through two stacks on one goroutine,
// checksums and acknowledgements included.
func BenchmarkThroughput(b *testing.B) { benchmarkRoundRobin(b, 1) }

func BenchmarkConnections(b *testing.B) {
	for _, conns := range []int{10, 10_000} {
		b.Run(fmt.Sprint(conns), func(b *testing.B) { benchmarkRoundRobin(b, conns) })
	}
}

// BenchmarkParallel shares 256 connections of two stacks among GOMAXPROCS goroutines.
func BenchmarkParallel(b *testing.B) {
	pairs := manyConnected(b, 256)
	newPump().warm(pairs)
	share := len(pairs) / runtime.GOMAXPROCS(0)
	var workers atomic.Int64
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		mine, p := pairs[int(workers.Add(1)-1)*share:][:share], newPump()
		for i := 0; pb.Next(); i++ {
			p.transfer(mine[i%share].client, mine[i%share].server)
		}
	})
	reportRate(b)
}

// BenchmarkIdle measures one end of 100,000 connections that have each carried
// a datagram both ways, and the process's CPU while they rest.
func BenchmarkIdle(b *testing.B) {
	const conns = 100_000
	heap := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc)
	}
	cpu := func() time.Duration {
		var u syscall.Rusage
		must(0, syscall.Getrusage(syscall.RUSAGE_SELF, &u))
		return time.Duration(u.Utime.Nano() + u.Stime.Nano())
	}
	before, buf := heap(), make([]byte, benchSize)
	pairs := manyConnected(b, conns)
	for _, c := range pairs {
		must(c.client.Write(buf))
		must(c.server.Write(buf[:must(c.server.Read(buf))]))
		must(c.client.Read(buf))
	}
	time.Sleep(time.Second) // The last acknowledgements are delayed.
	perConn := (heap() - before) / (2 * conns)
	debug.FreeOSMemory()
	start := cpu()
	for b.Loop() {
		time.Sleep(time.Second)
	}
	b.ReportMetric(perConn, "B/conn")
	b.ReportMetric(100*(cpu()-start).Seconds()/b.Elapsed().Seconds(), "cpu-%")
	runtime.KeepAlive(pairs)
}
