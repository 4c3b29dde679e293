package stack

import (
	"container/heap"
	"sync"

	"github.com/dccptun/dccptun/stack/internal/cc"
)

// timerHeap wakes a shard's connections with one Timer. A deadline is moved
// only when it comes nearer: most recede with every packet, and waking early
// once is cheaper than following them.
type timerHeap struct {
	stack *Stack

	// mu guards the rest, and each connection's timerIndex.
	mu      sync.Mutex
	due     dueConns
	timer   Timer
	timerAt cc.Time
}

type dueConn struct {
	at   cc.Time
	conn *Conn
}

const notQueued = -1

// dueConns is a heap.Interface. Entries are added and removed in place, since
// Push and Pop would allocate.
type dueConns []dueConn

func (d *dueConns) Len() int           { return len(*d) }
func (d *dueConns) Less(i, j int) bool { return (*d)[i].at < (*d)[j].at }
func (d *dueConns) Push(any)           {}

func (d *dueConns) Swap(i, j int) {
	h := *d
	h[i], h[j] = h[j], h[i]
	h[i].conn.timerIndex, h[j].conn.timerIndex = int32(i), int32(j)
}

func (d *dueConns) Pop() any {
	last := &(*d)[len(*d)-1]
	last.conn.timerIndex, last.conn = notQueued, nil
	*d = (*d)[:len(*d)-1]
	return nil
}

func (t *timerHeap) init(s *Stack) { t.stack, t.timerAt = s, cc.Never }

func (t *timerHeap) schedule(c *Conn, at, now cc.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c.timerIndex == notQueued {
		c.timerIndex = int32(len(t.due))
		t.due = append(t.due, dueConn{conn: c})
	}
	t.due[c.timerIndex].at = at
	heap.Fix(&t.due, int(c.timerIndex))
	t.wakeBy(at, now)
}

func (t *timerHeap) wakeBy(at, now cc.Time) {
	if at >= t.timerAt {
		return
	}
	t.timerAt = at
	if t.timer == nil {
		t.timer = t.stack.cfg.Clock.AfterFunc(max(at-now, 0), t.fire)
	} else {
		t.timer.Reset(max(at-now, 0))
	}
}

func (t *timerHeap) cancel(c *Conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c.timerIndex != notQueued {
		heap.Remove(&t.due, int(c.timerIndex))
		if len(t.due) == 0 && t.timer.Stop() {
			t.timerAt = cc.Never
		}
	}
}

// fire leaves timerAt in the past while it runs, so it never runs twice at once.
func (t *timerHeap) fire() {
	for c := t.nextDue(); c != nil; c = t.nextDue() {
		c.expire()
	}
}

func (t *timerHeap) nextDue() *Conn {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := t.stack.now()
	if len(t.due) > 0 && t.due[0].at <= now {
		c := t.due[0].conn
		heap.Pop(&t.due)
		return c
	}
	t.timerAt = cc.Never
	if len(t.due) > 0 {
		t.wakeBy(t.due[0].at, now)
	}
	return nil
}

func (t *timerHeap) stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.timer != nil {
		t.timer.Stop()
	}
}
