package logging

import (
	"log/slog"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestFloodOfOneMessageIsCountedAndHidesNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := New(&out, slog.LevelInfo, false)
		for i := range 1000 {
			log.With("peer", i).Info("flood")
		}
		log.Info("other")
		time.Sleep(interval)
		log.Info("flood")
		lines := strings.Split(strings.TrimSpace(out.String()), "\n")
		if len(lines) != burst+2 || !strings.HasSuffix(lines[burst], "msg=other") ||
			!strings.HasSuffix(lines[burst+1], "msg=flood suppressed=980") {
			t.Errorf("log:\n%s", &out)
		}
	})
}

func TestEverNewMessagesAreLimitedToo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := New(&out, slog.LevelInfo, true)
		for i := range 10 * maxMessages {
			log.Info(strconv.Itoa(i))
		}
		if got := strings.Count(out.String(), "\n"); got != maxMessages+burst {
			t.Errorf("%d lines", got)
		}
	})
}

func TestPeersBytesStayText(t *testing.T) {
	for _, json := range []bool{false, true} {
		var out strings.Builder
		New(&out, slog.LevelInfo, json).Info("reset", "text", "a\nlevel=ERROR \x1b[2J\r\xff")
		if line := strings.TrimSuffix(out.String(), "\n"); line == "" || strings.ContainsAny(line, "\n\r\x1b") {
			t.Errorf("json=%v: %q", json, line)
		}
	}
}

func TestOutageIsLoggedOnceHoweverLongItLasts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		var outage Outage
		log := New(&out, slog.LevelInfo, false)
		for want := 1; want <= 2; want++ {
			for range 100 {
				outage.Report(log, "down")
				time.Sleep(quiet / 2)
			}
			if got := strings.Count(out.String(), "msg=down"); got != want {
				t.Fatalf("%d lines for %d outages", got, want)
			}
			time.Sleep(quiet)
		}
	})
}
