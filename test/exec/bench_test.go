package exec

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dccptun/dccptun/internal/testenv"
)

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// BenchmarkData has one program send to another through two daemons, in turn with
// descriptors from the daemon and under exec. It reports medians of the rounds.
func BenchmarkData(b *testing.B) {
	for _, encap := range []string{"raw", "udp"} {
		b.Run(encap, func(b *testing.B) {
			near, far := testenv.Pair(b)
			clients, servers, port := near.Daemon(), far.Daemon("--udp", "6511"), 5000
			rate := func(mode string) float64 {
				port++
				prefix := func(d *testenv.Daemon) []string {
					if mode == "linux" {
						return through(b, d, "--encap", encap)
					}
					return words("env DCCPTUN_SOCKET=%s ENCAP=%s", d.Socket, encap)
				}
				sink := far.StartCmd(command(prefix(servers), words("%s sink %s 192.0.2.2:%d", load(b), mode, port)))
				sink.WaitFor("listening")
				near.StartCmd(command(prefix(clients), words("%s send %s 192.0.2.2:%d 100000", load(b), mode, port))).Output()
				var count, seconds float64
				_, err := fmt.Sscan(sink.Output(), &count, &seconds)
				must(b, err)
				return count / seconds
			}
			var plain, underExec, ratios []float64
			for b.Loop() {
				p, e := rate("descriptor"), rate("linux")
				plain, underExec, ratios = append(plain, p), append(underExec, e), append(ratios, e/p)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(plain), "descriptor-datagrams/s")
			b.ReportMetric(median(underExec), "exec-datagrams/s")
			b.ReportMetric(median(ratios), "ratio")
		})
	}
}

// BenchmarkCalls reports what calls take, and starting a program, in nanoseconds.
func BenchmarkCalls(b *testing.B) {
	n := testenv.NewNamespace(b)
	d := n.Daemon()
	for _, c := range []struct {
		name, address string
		prefix        []string
	}{
		{"plain", "", []string{"env"}},
		{"exec", "127.0.0.1:5001", through(b, d)},
		{"check-all-writes", "127.0.0.1:5001", through(b, d, "--check-all-writes")},
	} {
		b.Run(c.name, func(b *testing.B) {
			n, times := n.For(b), map[string][]float64{}
			for b.Loop() {
				for line := range strings.Lines(n.StartCmd(command(c.prefix, words("%s calls %s", load(b), c.address))).Output()) {
					var call string
					var nanos float64
					_, err := fmt.Sscan(line, &call, &nanos)
					must(b, err)
					times[call] = append(times[call], nanos)
				}
				start := time.Now()
				n.StartCmd(command(c.prefix, []string{"true"})).Output()
				times["start"] = append(times["start"], float64(time.Since(start)))
			}
			b.ReportMetric(0, "ns/op")
			for call, nanos := range times {
				b.ReportMetric(median(nanos), call)
			}
		})
	}
}
