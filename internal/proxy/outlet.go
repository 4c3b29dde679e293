package proxy

import (
	"math"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/socket"
	"github.com/dccptun/dccptun/stack"
)

const (
	// outletSize fits an empty socket's buffer, and holds two of any frame.
	outletSize = 2 * socket.MaxFrame
	// maxNotes bounds the bytes of events that wait for the application. Answers
	// to commands may use all of it, and other events half.
	maxNotes = 32 << 10
	// bulkVolume is what an application must have read to earn a larger socket
	// buffer, which one that never reads would only fill.
	bulkVolume = 16 << 20
)

// outletBuffer holds frames on their way to an application.
type outletBuffer struct {
	frames  []byte
	written int

	messages messages
	events   [256]stack.Event
	bytes    [outletSize]byte
}

var outletBuffers = sync.Pool{New: func() any { return new(outletBuffer) }}

// outlet writes to one socket. The goroutine that brings news writes it, without
// blocking; only a full socket gets a goroutine of its own.
type outlet struct {
	relay *relay
	sock  *endpoint
	// Made once, as a closure would allocate.
	take        func([]byte) bool
	writeNow    func(uintptr)
	writeOrWait func(uintptr) bool
	catchUp     func()

	// quota is how many more datagrams to pass on.
	quota atomic.Int64

	news   atomic.Bool
	turn   sync.Mutex    // held by whoever writes; guards the next three
	buf    *outletBuffer // nil when idle
	gone   bool          // the application reads no more
	volume int           // bytes written, until bulkVolume

	mu     sync.Mutex // guards the rest
	notes  []byte     // frames of the relay's own events
	missed int
}

func newOutlet(r *relay, sock *endpoint) *outlet {
	o := &outlet{relay: r, sock: sock}
	o.quota.Store(math.MaxInt64)
	o.take, o.writeOrWait = o.takeDatagram, o.write
	o.writeNow = func(fd uintptr) { o.write(fd) }
	o.catchUp = func() {
		o.flush(true)
		o.turn.Unlock()
		o.serve()
	}
	return o
}

// kick passes on whatever is new. It never blocks.
func (o *outlet) kick() {
	o.news.Store(true)
	o.serve()
}

func (o *outlet) serve() {
	for o.news.Load() && o.turn.TryLock() {
		o.news.Store(false)
		if !o.flush(false) {
			go o.catchUp()
			return
		}
		o.turn.Unlock()
	}
}

// deliverBacklog waits until the application has been given the datagrams that
// have arrived so far. It passes on no later ones, lest a fast peer prolong it.
func (o *outlet) deliverBacklog() {
	o.quota.Store(int64(o.relay.conn.Info().ReceiveQueue))
	o.turn.Lock()
	o.flush(true)
	o.turn.Unlock()
	o.kick()
}

// finish writes all that is left, then the last event. It keeps the turn for good.
func (o *outlet) finish(last *socket.Event) {
	o.turn.Lock()
	o.flush(true)
	if last != nil {
		o.note(last, 2*maxNotes)
		o.flush(true)
	}
}

// flush writes until there is nothing more, or reports false if it would have to wait.
func (o *outlet) flush(wait bool) bool {
	if o.buf == nil {
		o.buf = outletBuffers.Get().(*outletBuffer)
	}
	for b := o.buf; b.written < len(b.frames) || o.gather(); {
		var err error
		switch {
		case o.gone:
			o.discard()
		case wait:
			err = o.sock.raw.Write(o.writeOrWait)
		default:
			err = o.sock.raw.Control(o.writeNow)
		}
		if o.gone = o.gone || err != nil; !o.gone && b.written < len(b.frames) {
			return false
		}
	}
	outletBuffers.Put(o.buf)
	o.buf = nil
	return true
}

// gather fills the buffer anew, and reports whether there may be more to do.
func (o *outlet) gather() bool {
	b, r := o.buf, o.relay
	b.frames, b.written = b.bytes[:0], 0
	events := 0
	if o == r.events {
		o.gatherNotes()
		events = r.conn.TryReadEvents(b.events[:])
		o.appendEvents(b.events[:events])
	}
	if o == r.out {
		if _, err := r.conn.Drain(o.take); err != nil {
			r.end(nil)
		}
	}
	return len(b.frames) > 0 || events > 0
}

func (o *outlet) takeDatagram(data []byte) bool {
	b := o.buf
	if socket.HeaderSize+len(data) > cap(b.frames)-len(b.frames) || o.quota.Add(-1) < 0 {
		return false
	}
	b.frames = socket.AppendDatagram(b.frames, 0, data)
	return true
}

// write reports false if the socket is full.
func (o *outlet) write(fd uintptr) bool {
	b, m := o.buf, &o.buf.messages
	asMessages := o.sock == o.relay.ends.messages
	for b.written < len(b.frames) {
		rest, count := b.frames[b.written:], 0
		if !asMessages {
			m.set(0, rest)
			count = 1
		}
		for ; asMessages && len(rest) > 0 && count < maxMessages; count++ {
			frame, size := socket.NextFrame(rest)
			m.set(count, frame.Body)
			rest = rest[size:]
		}
		n, errno := m.transfer(unix.SYS_SENDMMSG, fd, count, unix.MSG_NOSIGNAL)
		switch errno {
		case 0:
		case unix.EAGAIN:
			return false
		case unix.EMSGSIZE: // the application's own descriptor, with a tiny buffer
			o.relay.server.dropped(dropTooLarge, 1)
			b.written += socket.HeaderSize + int(m.vectors[0].Len)
		default:
			o.gone = true
			return true
		}
		for i := range n {
			b.written += int(m.headers[i].size)
		}
		if asMessages {
			b.written += n * socket.HeaderSize
		}
	}
	if o.volume < bulkVolume {
		if o.volume += len(b.frames); o.volume >= bulkVolume {
			_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUF, socket.BulkBuffer) // only for speed
		}
	}
	return true
}

// discard counts the datagrams in the buffer that the application will never get.
func (o *outlet) discard() {
	b, lost := o.buf, 0
	for end := 0; end < len(b.frames); {
		frame, size := socket.NextFrame(b.frames[end:])
		if end += size; end > b.written && frame.Kind == socket.KindDatagram {
			lost++
		}
	}
	b.written = len(b.frames)
	o.relay.server.dropped(dropApplicationGone, lost)
}
