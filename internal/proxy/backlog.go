package proxy

import "time"

// marksPerLifetime sets by how much a datagram may seem older than it is.
const marksPerLifetime = 32

// backlog dates what an application writes while the intake is not reading, so
// that the wait counts toward a lifetime. A stream socket keeps no timestamps.
type backlog struct {
	// read counts the bytes taken from the socket.
	read int64
	// marks[:count] are oldest first. By the time that one must give way, the
	// next has long expired too.
	marks [2 * marksPerLifetime]mark
	count int
}

// mark says when the stream had been written up to end.
type mark struct {
	end int64
	at  time.Time
}

// note records how many bytes wait in the socket now.
func (b *backlog) note(now time.Time, unread int, lifetime time.Duration) {
	end := b.read + int64(unread)
	if b.count > 0 {
		last := &b.marks[b.count-1]
		if end == last.end || now.Sub(last.at) < lifetime/marksPerLifetime {
			last.end = end
			return
		}
	}
	if b.count == len(b.marks) {
		b.forgetOldest()
	}
	b.marks[b.count] = mark{end, now}
	b.count++
}

// writtenAt dates the frame that ends so many bytes before the last one read.
// If no mark covers it, it came just before readAt.
func (b *backlog) writtenAt(following int, readAt time.Time) time.Time {
	for b.count > 0 && b.marks[0].end < b.read-int64(following) {
		b.forgetOldest()
	}
	if b.count > 0 && b.marks[0].at.Before(readAt) {
		return b.marks[0].at
	}
	return readAt
}

func (b *backlog) forgetOldest() { b.count = copy(b.marks[:], b.marks[1:b.count]) }

// noteBacklog is for each wake-up at which the intake leaves input unread.
func (in *intake) noteBacklog() {
	if lifetime := time.Duration(in.relay.lifetime.Load()); lifetime > 0 && in.sock == in.relay.ends.stream {
		in.buf.backlog.note(time.Now(), in.sock.unread(), lifetime)
	}
}
