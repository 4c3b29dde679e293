package proxy

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/socket"
	"github.com/dccptun/dccptun/stack"
)

// readStream reads frames, and reports whether the socket is now empty. The
// second message asks for one more byte: whether it comes, or the end of file,
// or nothing, saves the system call that would only return EAGAIN.
func (in *intake) readStream(fd uintptr) (drained bool) {
	b, m := in.buf, &in.buf.messages
	const last = intakeSize - 1
	m.set(0, b.bytes[b.end:last])
	m.set(1, b.bytes[last:])
	n, errno := m.transfer(unix.SYS_RECVMMSG, fd, 2, 0)
	if errno != 0 {
		in.eof = errno != unix.EAGAIN
		return true
	}
	start := b.end
	b.end += int(m.headers[0].size)
	if n == 2 {
		b.end += copy(b.bytes[b.end:], b.bytes[last:][:m.headers[1].size])
	}
	b.backlog.read += int64(b.end - start)
	in.eof = m.headers[n-1].size == 0
	if in.relay.lifetime.Load() > 0 {
		b.readAt = time.Now()
	} else {
		b.readAt = time.Time{}
	}
	return n == 1
}

// parse takes whole frames from the buffer, and reports whether it stopped for
// want of room in the list.
func (in *intake) parse() (more bool) {
	b := in.buf
	for b.parsed < b.end {
		if in.garbled {
			b.parsed = b.end
			break
		}
		if kind := socket.Kind(b.bytes[b.parsed]); kind > socket.KindTimed {
			in.garble(fmt.Sprintf("unknown frame kind %d; after the request line, put each datagram behind "+
				"a header of kind 0, priority and 16-bit length", kind))
			break
		}
		frame, size := socket.NextFrame(b.bytes[b.parsed:b.end])
		if size == 0 {
			break
		}
		if len(b.pending) == cap(b.pending) {
			return true
		}
		// A command acts after the datagrams before it, unless they have to wait.
		if frame.Kind == socket.KindJSON {
			in.offer()
		}
		b.parsed += size
		in.takeFrame(frame)
	}
	return false
}

func (in *intake) takeFrame(frame socket.Frame) {
	d := stack.Datagram{Data: frame.Body, Priority: frame.Priority}
	switch {
	case frame.Kind == socket.KindJSON:
		in.closing = in.relay.command(frame.Body) || in.closing
		return
	case in != in.relay.in:
		in.garble(`a datagram came as a frame; with "fd":true, send it on the descriptor`)
		return
	case in.closing:
		in.relay.server.dropped(dropConnectionEnded, 1)
		return
	case frame.Kind == socket.KindTimed && len(frame.Body) < socket.TimedSize:
		in.garble("a frame of kind 2 is too short; begin its body with 8 bytes of deadline and 8 of id")
		return
	case frame.Kind == socket.KindTimed:
		d.Deadline, d.ID, d.Data = socket.ParseTimed(frame.Body)
	}
	if lifetime := time.Duration(in.relay.lifetime.Load()); lifetime > 0 && d.Deadline.IsZero() {
		if in.buf.readAt.IsZero() {
			in.buf.readAt = time.Now()
		}
		d.Deadline = in.buf.backlog.writtenAt(in.buf.end-in.buf.parsed, in.buf.readAt).Add(lifetime)
	}
	in.prioritised = in.prioritised || d.Priority != 0
	in.buf.pending = append(in.buf.pending, d)
}

// garble gives up on a stream whose frames cannot be trusted.
func (in *intake) garble(reason string) {
	in.garbled, in.buf.parsed = true, in.buf.end
	in.relay.server.dropped(dropBadFrame, 1)
	in.relay.end(socket.Errorf(socket.BadFrame, "%s", reason))
}

// readMessages reads datagrams in descriptor mode, into an empty buffer, and
// reports whether the socket is now empty.
func (in *intake) readMessages(fd uintptr) (drained bool) {
	b, m := in.buf, &in.buf.messages
	limit := min(in.relay.conn.MaxDatagram(), socket.MaxBody)
	slot := max(limit, 1)
	count := min(intakeSize/slot, maxMessages)
	for i := range count {
		m.set(i, b.bytes[i*slot:][:slot])
		m.wantStamp(i)
	}
	n, errno := m.transfer(unix.SYS_RECVMMSG, fd, count, unix.MSG_TRUNC)
	if errno != 0 {
		in.eof = errno != unix.EAGAIN
		return true
	}
	var now time.Time
	lifetime := time.Duration(in.relay.lifetime.Load())
	if lifetime > 0 {
		now = time.Now()
	}
	ends := 0
	for i := range n {
		size := int(m.headers[i].size)
		switch {
		case m.headers[i].Controllen == 0 && size == 0:
			ends++
			continue
		case size > limit:
			in.relay.refuseTooLarge(0, size, limit)
		default:
			d := stack.Datagram{Data: b.bytes[i*slot:][:size]}
			if lifetime > 0 {
				waited := time.Duration(now.UnixNano() - m.stamps[i].sent.Nano())
				d.Deadline = now.Add(lifetime - max(waited, 0))
			}
			b.pending = append(b.pending, d)
		}
		ends = 0
	}
	// The kernel looks at the queue and then at the shutdown, so a message may
	// slip in before the first end of file, though not before a second.
	in.eof = ends >= 2
	return n < count
}
