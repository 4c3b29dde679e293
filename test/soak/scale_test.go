package soak

import (
	"testing"

	"github.com/dccptun/dccptun/client"
)

func TestScale(t *testing.T) {
	few := sized(20, 1000)
	small, large := costOf(t, few), costOf(t, 10*few)
	if !*full {
		return
	}
	for i, name := range []string{"client", "server"} {
		a, b := small[i], large[i]
		record(t, english.Sprintf("the %s's daemon with %d and %d connections", name, few, 10*few), "≤ 10 ×", b.loaded <= 10*a.loaded,
			"%.1f and %.1f MiB: %.1f ×; its growth alone: %.1f ×", mib(a.loaded), mib(b.loaded),
			float64(b.loaded)/float64(a.loaded), float64(b.loaded-b.fresh)/float64(a.loaded-a.fresh))
	}
}

type cost struct{ fresh, loaded int64 }

// costOf returns the memory of two new daemons, and then with open connections,
// each of which has carried a datagram both ways.
func costOf(t *testing.T, conns int) [2]cost {
	l := newLab(t)
	defer l.far.serveEcho(echoPort).Kill()
	near, far := l.near.memory("RssAnon"), l.far.memory("RssAnon")
	for range conns {
		conn, err := l.dial("raw", echoPort, client.Options{})
		check(t, err)
		defer conn.Close()
		check(t, ping(conn))
	}
	costs := [2]cost{{near, l.near.memory("RssAnon")}, {far, l.far.memory("RssAnon")}}
	if open := l.far.metrics()["connections"]; open != conns {
		t.Errorf("%d of %d connections are open", open, conns)
	}
	return costs
}
