package soak

import (
	"fmt"
	"io"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dccptun/dccptun/client"
	"github.com/dccptun/dccptun/internal/testenv"
)

const goodPort, badPort = 5001, 5002

// A nuisance takes effect before it returns, and lasts until end is called.
type nuisance func(l *lab, encap string) (end func())

func TestNeighbour(t *testing.T) {
	testenv.NeedTool(t, "nft")
	for _, c := range []struct {
		name string
		nuisance
	}{{"SilentPeer", silentPeer}, {"DeafCCID2", deafApplication(2)}, {"DeafCCID3", deafApplication(3)}, {"IdleClients", idleClients}} {
		for _, encap := range []string{"raw", "udp"} {
			t.Run(c.name+"/"+encap, func(t *testing.T) { compareRates(newLab(t), encap, c.nuisance) })
		}
	}
}

// compareRates measures one bulk flow by turns without the nuisance and with
// it, so that both see the same machine.
func compareRates(l *lab, encap string, disturb nuisance) {
	var arrived atomic.Int64
	from, to := l.connect(encap, goodPort, 2)
	go pour(from)
	go drain(to, func(n int) { arrived.Add(int64(n)) }) //nolint:errcheck // an early end shows in the count
	rate := func() float64 {
		start, before := time.Now(), arrived.Load()
		time.Sleep(sized(0, 500*time.Millisecond))
		testenv.Eventually(l.t, "the good connection to carry data", func() bool { return arrived.Load() > before+1000 })
		return float64(arrived.Load()-before) / time.Since(start).Seconds()
	}
	rate() // slow start
	var ratios, quiet []float64
	for range sized(1, 9) {
		without := rate()
		end := disturb(l, encap)
		ratios, quiet = append(ratios, rate()/without), append(quiet, without)
		end()
	}
	if ratio := median(ratios); *full {
		record(l.t, "another connection's rate, to its rate alone", "≥ 0.8", ratio >= 0.8,
			"%.2f (%.2f to %.2f) of %.0f datagrams/s", ratio, slices.Min(ratios), slices.Max(ratios), median(quiet))
	}
}

// silentPeer has an application write without pause to a peer that completed
// the handshake and is never heard again.
func silentPeer(l *lab, encap string) func() {
	near, far := l.connect(encap, badPort, 2)
	l.far.dropOutgoing(fmt.Sprintf(map[string]string{"raw": "meta l4proto 33 @th,0,16 %d", "udp": "meta l4proto udp @th,64,16 %d"}[encap], badPort))
	go pour(near)
	go drain(far, func(int) {}) //nolint:errcheck // it ends by the abort
	testenv.Eventually(l.t, "an acknowledgement to be withheld", func() bool {
		packets, _ := l.far.counted()
		return packets > 0
	})
	return func() {
		l.far.Nft("flush ruleset")
		_ = far.Abort()
		_ = near.Close()
	}
}

// deafApplication never reads what its peer sends without pause.
func deafApplication(ccid uint8) nuisance {
	return func(l *lab, encap string) func() {
		near, far := l.connect(encap, badPort, ccid)
		go pour(near)
		// From a quarter of the receive buffer on, the daemon holds the sender back.
		testenv.Eventually(l.t, "the receive queue to fill", func() bool {
			status, err := client.ReadStatus(l.t.Context(), l.far.daemon.Socket)
			return err == nil && slices.ContainsFunc(status.Connections, func(c client.ConnInfo) bool {
				return c.Local == far.LocalAddr().String() && c.ReceiveQueue*(datagramSize+4) >= 2<<20
			})
		})
		return func() {
			_ = far.Abort()
			_ = near.Close()
		}
	}
}

// idleClients opens 1,000 connections to each daemon's socket, and asks nothing.
func idleClients(l *lab, _ string) func() {
	const clients = 1000
	var idle []io.Closer
	for _, h := range []*host{l.near, l.far} {
		for range clients {
			conn, err := net.Dial("unix", h.daemon.Socket)
			check(l.t, err)
			idle = append(idle, conn)
		}
		testenv.Eventually(l.t, "the daemon to take them", func() bool { return h.metrics()["socket_clients"] > clients })
	}
	return func() {
		for _, conn := range idle {
			_ = conn.Close()
		}
		for _, h := range []*host{l.near, l.far} {
			testenv.Eventually(l.t, "the daemon to let them go", func() bool { return h.metrics()["socket_clients"] == 1 })
		}
	}
}
