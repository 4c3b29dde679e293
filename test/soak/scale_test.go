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
		record(t, english.Sprintf("growth of the %s's daemon with %d and %d connections", name, few, 10*few), "≤ 10 ×", large[i] <= 10*small[i],
			"%.1f and %.1f MiB: %.1f ×", mib(small[i]), mib(large[i]), float64(large[i])/float64(small[i]))
	}
}

// costOf returns how much two new daemons grow by open connections, each of
// which has carried a datagram both ways.
func costOf(t *testing.T, conns int) [2]int64 {
	l := newLab(t)
	defer l.far.serveEcho(echoPort).Kill()
	near, far := l.near.memory("RssAnon"), l.far.memory("RssAnon")
	for range conns {
		conn, err := l.dial("raw", echoPort, client.Options{})
		check(t, err)
		defer conn.Close()
		check(t, ping(conn))
	}
	cost := [2]int64{l.near.memory("RssAnon") - near, l.far.memory("RssAnon") - far}
	if open := l.far.metrics()["connections"]; open != conns {
		t.Errorf("%d of %d connections are open", open, conns)
	}
	return cost
}
