// Package logging makes the daemon's logger: structured, one record a line, and
// limited in rate so that no peer can fill a disk.
//
// Messages must be constant strings, with all that varies in attributes. Both
// formats escape attributes, so a peer's bytes stay text.
package logging

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

const (
	// Each message may appear burst times at once, and then once an interval.
	burst    = 20
	interval = time.Second
	// Messages beyond the first maxMessages share one allowance.
	maxMessages = 256
)

// New returns a logger that writes to w, as JSON or as key=value text.
func New(w io.Writer, level slog.Leveler, json bool) *slog.Logger {
	options := &slog.HandlerOptions{Level: level}
	var out slog.Handler = slog.NewTextHandler(w, options)
	if json {
		out = slog.NewJSONHandler(w, options)
	}
	return slog.New(limited{out, &allowances{byMessage: map[string]*allowance{}}})
}

// limited drops records whose message has used its allowance. The next one that
// passes says how many went.
type limited struct {
	slog.Handler
	allowances *allowances
}

func (l limited) Handle(ctx context.Context, r slog.Record) error {
	suppressed, ok := l.allowances.take(r.Message, r.Time)
	if !ok {
		return nil
	}
	if suppressed > 0 {
		r = r.Clone()
		r.AddAttrs(slog.Int("suppressed", suppressed))
	}
	return l.Handler.Handle(ctx, r)
}

func (l limited) WithAttrs(attrs []slog.Attr) slog.Handler {
	return limited{l.Handler.WithAttrs(attrs), l.allowances}
}

func (l limited) WithGroup(name string) slog.Handler {
	return limited{l.Handler.WithGroup(name), l.allowances}
}

type allowances struct {
	mu        sync.Mutex
	byMessage map[string]*allowance
}

type allowance struct {
	limiter    *rate.Limiter
	suppressed int
}

func (all *allowances) take(message string, now time.Time) (suppressed int, ok bool) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.byMessage[message] == nil && len(all.byMessage) >= maxMessages {
		message = ""
	}
	a := all.byMessage[message]
	if a == nil {
		a = &allowance{limiter: rate.NewLimiter(rate.Every(interval), burst)}
		all.byMessage[message] = a
	}
	if !a.limiter.AllowN(now, 1) {
		a.suppressed++
		return 0, false
	}
	suppressed, a.suppressed = a.suppressed, 0
	return suppressed, true
}
