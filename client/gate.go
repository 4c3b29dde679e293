package client

import (
	"context"
	"net"
	"os"
	"sync"
	"time"

	"github.com/dccptun/dccptun/internal/socket"
)

// noContext marks a call that obeys the connection's deadline, not a context.
var noContext context.Context = deadlineOnly{context.Background()}

type deadlineOnly struct{ context.Context }

// gate shares one direction of the Unix socket among callers that each have
// their own reason to give up. One at a time waits in the socket, and the others
// on changed. The socket's own deadline serves only to interrupt that one.
type gate struct {
	interruptAt func(time.Time) error

	mu          sync.Mutex // guards the rest, and the struct that embeds the gate
	changed     sync.Cond
	busy        bool // a caller is in the socket
	interrupted bool
	closed      bool
	deadline    time.Time
	expired     bool
	timer       *time.Timer
}

func (g *gate) initGate(interruptAt func(time.Time) error) {
	g.interruptAt = interruptAt
	g.changed.L = &g.mu
}

// cancelled says why a caller must give up, if it must.
func (g *gate) cancelled(ctx context.Context) error {
	switch {
	case g.closed:
		return net.ErrClosed
	case g.expired && ctx == noContext:
		return os.ErrDeadlineExceeded
	}
	return ctx.Err()
}

// wake makes every caller look again at its reasons to give up.
func (g *gate) wake() {
	if g.busy && !g.interrupted {
		g.interrupted = true
		_ = g.interruptAt(socket.LongAgo) // fails only once closed, which wakes it too
	}
	g.changed.Broadcast()
}

// watch wakes the callers when ctx ends, until stop is called.
func (g *gate) watch(ctx context.Context) (stop func() bool) {
	if ctx.Done() == nil {
		return func() bool { return false }
	}
	return context.AfterFunc(ctx, func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.wake()
	})
}

// rearm undoes an interruption, once its target has come out of the socket.
func (g *gate) rearm() {
	if g.interrupted {
		g.interrupted = false
		_ = g.interruptAt(time.Time{})
	}
}

func (g *gate) leave() {
	g.rearm()
	g.busy = false
	g.changed.Broadcast()
}

func (g *gate) setDeadline(t time.Time) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		return net.ErrClosed
	}
	g.deadline = t
	g.checkDeadline()
	return nil
}

func (g *gate) checkDeadline() {
	left := time.Until(g.deadline)
	g.expired = !g.deadline.IsZero() && left <= 0
	switch {
	case g.expired:
		g.wake()
	case g.deadline.IsZero():
		if g.timer != nil {
			g.timer.Stop()
		}
	case g.timer != nil:
		g.timer.Reset(left)
	default:
		g.timer = time.AfterFunc(left, func() {
			g.mu.Lock()
			defer g.mu.Unlock()
			g.checkDeadline()
		})
	}
}

func (g *gate) shut() {
	g.closed, g.deadline = true, time.Time{}
	g.checkDeadline()
	g.wake()
}
