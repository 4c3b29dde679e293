package sim

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/dccptun/dccptun/internal/sim"
	"github.com/dccptun/dccptun/stack"
	"github.com/dccptun/dccptun/stack/wire"
)

func TestConnectionsSurviveFaults(t *testing.T) {
	t.Parallel()
	eachSeed(t, 300, func(t *testing.T, seed uint64) {
		w := newWorld(t, seed, someFaults)
		w.addBursts()
		if w.oneIn(3) {
			pipe, length := pick(w.Rand, w.pipes[:]...), pick(w.Rand, 100*ms, 2*time.Second, 20*time.Second)
			w.After(pipe.Delay*time.Duration(w.IntN(20)), func() { pipe.Outage(length) })
			w.story += fmt.Sprint("\nan outage of ", length)
		}
		w.exchange(0, 1, 40, 300)
		if w.oneIn(2) {
			w.checkRecovery(t)
		}
		w.closeOne()
		w.finish(t)
		for i, app := range w.apps {
			if !closedProperly(app.End) || app.WriteErr != nil {
				t.Errorf("end %d: %v; writing: %v", i, app.End, app.WriteErr)
			}
			if sent := app.Info().Sent; int(sent) != app.Written {
				t.Errorf("end %d wrote %d and sent %d", i, app.Written, sent)
			}
		}
	})
}

func TestAPathWithoutLossDeliversEverything(t *testing.T) {
	t.Parallel()
	eachSeed(t, 60, func(t *testing.T, seed uint64) {
		w := newWorld(t, seed, func(w *world, c *sim.Conditions) {
			c.Queue, c.Duplicate, c.Reorder, c.ReorderBy = 0, 0.1, pick(w.Rand, 0, 0.1), c.Delay/4
		})
		w.exchange(1, 40, 300)
		w.Run(time.Minute)
		w.closeOne()
		w.finish(t)
		for i, app := range w.apps {
			if got := w.apps[1-i].Received; got != app.Written || !closedProperly(app.End) {
				t.Errorf("end %d: %d of %d arrived, then %v", i, got, app.Written, app.End)
			}
		}
	})
}

func TestAPeerThatRestartsEndsTheConnection(t *testing.T) {
	t.Parallel()
	eachSeed(t, 60, func(t *testing.T, seed uint64) {
		w := newWorld(t, seed, pick(sim.New(seed).Rand(), noFaults, someFaults))
		victim := w.IntN(2)
		survivor := w.apps[1-victim]
		for _, pipe := range w.pipes {
			pipe.Rate = 1e6
		}
		survivor.Flood(math.MaxInt, 1200, nil)
		w.apps[victim].Flood(pick(w.Rand, 0, 300), 1200, nil)
		w.After(time.Duration(w.IntN(2000))*ms, w.hosts[victim].Restart)
		w.finish(t)
		if reset := new(stack.ResetError); !errors.As(survivor.End, &reset) || reset.Code != wire.ResetNoConnection {
			t.Errorf("the survivor's end is %v, want Reset 3", survivor.End)
		}
	})
}

func TestAPathThatDiesEndsBothEnds(t *testing.T) {
	t.Parallel()
	eachSeed(t, 30, func(t *testing.T, seed uint64) {
		w := newWorld(t, seed, noFaults)
		w.Run(time.Second)
		for i, app := range w.apps {
			app.Flood(math.MaxInt, 1200, nil)
			w.pipes[i].Rate = 1e6
		}
		w.Run(time.Duration(w.IntN(1000)) * ms)
		w.pipes[0].Down, w.pipes[1].Down = true, true
		w.finish(t)
		for i, app := range w.apps {
			if !errors.Is(app.End, stack.ErrTimeout) {
				t.Errorf("end %d: %v, want a timeout", i, app.End)
			}
		}
	})
}

func TestASeedReplaysItsRun(t *testing.T) {
	t.Parallel()
	eachSeed(t, 5, func(t *testing.T, seed uint64) {
		trace := func(seed uint64) string {
			w := newWorld(t, seed, someFaults)
			var b strings.Builder
			w.TraceTo(&b)
			w.exchange(40)
			w.closeOne()
			w.finish(t)
			return b.String()
		}
		if first := trace(seed); first != trace(seed) || first == trace(seed+1) {
			t.Error("the trace does not follow from the seed alone")
		}
	})
}
