package proxy

import (
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dccptun/dccptun/stack"
)

// intakeSize is how far ahead of a full send queue the intake reads, in search
// of datagrams that may overtake.
const intakeSize = 256 << 10

// intakeBuffer holds what has been read from an application and not yet taken by
// the stack.
type intakeBuffer struct {
	// pending, in the order written, has its data in bytes[:parsed], and
	// bytes[parsed:end] is yet to be parsed.
	pending     []stack.Datagram
	parsed, end int
	readAt      time.Time
	backlog     backlog

	messages messages
	list     [512]stack.Datagram
	bytes    [intakeSize]byte
}

var intakeBuffers = sync.Pool{New: func() any { return new(intakeBuffer) }}

// intake reads one socket and offers its datagrams to the stack. All but the
// atomics belong to the goroutine in run.
type intake struct {
	relay *relay
	sock  *endpoint
	buf   *intakeBuffer // nil when idle

	eof         bool
	closing     bool // the application has asked to close, so later datagrams are dropped
	garbled     bool // framing is lost, so later bytes are dropped
	prioritised bool // a datagram has had a priority

	notified atomic.Uint32 // counts calls of offerAgain
	blocked  atomic.Bool   // the goroutine waits for room in the send queue
}

func newIntake(r *relay, sock *endpoint) *intake { return &intake{relay: r, sock: sock} }

// run returns when the application has no more to say and the stack has taken it all.
func (in *intake) run() {
	if ends := &in.relay.ends; in.sock == ends.stream && len(ends.rest) > 0 {
		in.acquire()
		in.buf.end, in.buf.readAt = copy(in.buf.bytes[:], ends.rest), time.Now()
		ends.rest = nil
	}
	// Staying inside one raw.Read keeps the poller's memory of new input, so
	// step need not read until it fails.
	step := in.step
	for errors.Is(in.sock.raw.Read(step), os.ErrDeadlineExceeded) {
		in.sock.resume()
	}
	if in.buf != nil {
		in.relay.server.dropped(dropConnectionEnded, len(in.buf.pending))
		in.release()
	}
	if in != in.relay.in {
		_ = in.sock.Close() // descriptor mode goes on without its stream
	}
}

// step does all that can be done without waiting, and reports whether that was the end.
func (in *intake) step(fd uintptr) bool {
	in.acquire()
	for drained := false; ; {
		more := in.parse()
		if !in.offer() && more {
			in.noteBacklog()
			return false
		}
		if more {
			continue
		}
		if in.eof || drained {
			break
		}
		if !in.makeRoom() {
			in.noteBacklog()
			break
		}
		if in.sock == in.relay.ends.messages {
			drained = in.readMessages(fd)
		} else {
			drained = in.readStream(fd)
		}
	}
	if len(in.buf.pending) > 0 {
		return false
	}
	if in.eof && in.buf.parsed < in.buf.end {
		in.garble("the last frame is incomplete; write each frame whole before closing")
	}
	if in.buf.parsed == in.buf.end {
		in.release()
	}
	// An application that has only shut down its writing goes on receiving.
	return in.eof && (in == in.relay.in && in.relay.ending.Load() != nil || in.sock.hungUp())
}

func (in *intake) acquire() {
	if in.buf == nil {
		in.buf = intakeBuffers.Get().(*intakeBuffer)
		in.buf.pending, in.buf.parsed, in.buf.end = in.buf.list[:0], 0, 0
		in.buf.backlog.count = 0
	}
}

func (in *intake) release() {
	intakeBuffers.Put(in.buf)
	in.buf = nil
}

// offer gives the stack what it will take, and reports whether the list of
// pending datagrams has room. If any are left, offerAgain will wake us.
func (in *intake) offer() bool {
	for b := in.buf; len(b.pending) > 0; {
		seen := in.notified.Load()
		if b.pending = in.offerOnce(b.pending); len(b.pending) == 0 {
			break
		}
		in.blocked.Store(true)
		if in.notified.Load() == seen {
			return len(b.pending) < cap(b.pending)
		}
		in.blocked.Store(false)
	}
	return true
}

// offerOnce returns the datagrams that must wait. Those behind one that waits
// are offered only if they have a higher priority.
func (in *intake) offerOnce(datagrams []stack.Datagram) []stack.Datagram {
	waiting, barred := datagrams[:0], -1
	for len(datagrams) > 0 {
		run := 0
		for run < len(datagrams) && int(datagrams[run].Priority) > barred {
			run++
		}
		if run == 0 {
			waiting, datagrams = append(waiting, datagrams[0]), datagrams[1:]
			continue
		}
		n, err := in.relay.conn.TryWriteBatch(datagrams[:run])
		datagrams = datagrams[n:]
		if err == nil {
			continue
		}
		if errors.Is(err, stack.ErrWouldBlock) {
			barred = int(datagrams[0].Priority)
		} else if tooLarge, ok := errors.AsType[*stack.TooLargeError](err); ok {
			in.relay.refuseTooLarge(datagrams[0].ID, tooLarge.Size, tooLarge.Max)
			datagrams = datagrams[1:]
		} else {
			in.relay.server.dropped(dropConnectionEnded, len(waiting)+len(datagrams))
			in.sock.stopReading()
			return waiting[:0]
		}
	}
	return waiting
}

// offerAgain tells the intake that the send queue may have room.
func (in *intake) offerAgain() {
	in.notified.Add(1)
	if in.blocked.Load() && in.blocked.CompareAndSwap(true, false) {
		in.sock.interrupt()
	}
}

// makeRoom moves what is in the buffer to its start, and reports whether to read.
func (in *intake) makeRoom() bool {
	b := in.buf
	if len(b.pending) > 0 {
		if in.sock == in.relay.ends.messages {
			return false // messages have no priorities, so none could overtake
		}
		if b.end <= intakeSize/2 {
			return true
		}
		// Without priorities, reading on early is not worth much copying.
		live, worth := b.end-b.parsed, intakeSize/8
		for i := range b.pending {
			live += len(b.pending[i].Data)
		}
		if in.prioritised {
			worth = intakeSize - 1<<10
		}
		if live > worth {
			return intakeSize-b.end >= 1<<10
		}
	}
	used := 0
	for i := range b.pending {
		n := copy(b.bytes[used:], b.pending[i].Data)
		b.pending[i].Data = b.bytes[used : used+n]
		used += n
	}
	b.parsed, b.end = used, used+copy(b.bytes[used:], b.bytes[b.parsed:b.end])
	return true
}
