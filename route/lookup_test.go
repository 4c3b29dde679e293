package route

import (
	"net/netip"
	"testing"
	"time"
)

// Steering as a whole is tested through package tun, with real packets.

func TestTheCacheKeepsAnAnswerUntilItAgesOrTheHostChanges(t *testing.T) {
	var c routeCache
	key, start := [2]netip.Addr{}, time.Unix(0, 0)
	_, epoch, _ := c.get(key, start)
	c.put(key, Path{MTU: 1400}, epoch, start)
	if path, _, ok := c.get(key, start.Add(routeLifetime-1)); !ok || path.MTU != 1400 {
		t.Errorf("a fresh answer came back as %v, %v", path, ok)
	}
	if _, _, ok := c.get(key, start.Add(routeLifetime)); ok {
		t.Error("an old answer was kept")
	}
	c.clear()
	c.put(key, Path{MTU: 1400}, epoch, start)
	if _, _, ok := c.get(key, start); ok {
		t.Error("an answer from before a change was kept")
	}
}

func TestTheCacheIsBounded(t *testing.T) {
	var c routeCache
	peer := netip.MustParseAddr("10.0.0.0")
	for range 3 * maxCachedRoutes {
		peer = peer.Next()
		c.put([2]netip.Addr{1: peer}, Path{}, 0, time.Time{})
		if n := len(c.entries); n == 0 || n > maxCachedRoutes {
			t.Fatalf("%d entries", n)
		}
	}
}
