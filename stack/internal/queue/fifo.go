// Package queue holds datagrams between the application and the network. They
// are packed into pooled chunks, so an empty queue holds no memory and a busy
// one allocates none.
package queue

import (
	"encoding/binary"
	"sync"
	"sync/atomic"
)

// Budget bounds the chunks that a group of queues holds. An empty queue may
// always take one, so that full neighbours cannot starve it.
type Budget struct {
	Limit int64
	used  atomic.Int64
}

// Used returns the bytes of all chunks that are out of the pool.
func (b *Budget) Used() int64 { return b.used.Load() }

// allows reports whether a queue that holds so much may take a chunk. The last
// quarter is for short queues, so that those nobody reads leave room for the rest.
func (b *Budget) allows(held, chunk int) bool {
	left := b.Limit - b.Used() - int64(chunk)
	return left >= min(b.Limit/4, 8*int64(held))
}

const prefixLen = 4

// The largest chunk holds the largest datagram.
var chunkSizes = [...]int{2 << 10, 24 << 10, 72 << 10}

// The pools keep only what the Budgets once let out, until a collection.
var pools [len(chunkSizes)]sync.Pool

type chunk struct {
	next  *chunk
	buf   []byte
	read  int
	class int
}

func classFor(size int) int {
	class := 0
	for class < len(chunkSizes)-1 && chunkSizes[class] < size {
		class++
	}
	return class
}

func (b *Budget) take(class int) *chunk {
	b.used.Add(int64(chunkSizes[class]))
	if c, ok := pools[class].Get().(*chunk); ok {
		return c
	}
	return &chunk{buf: make([]byte, 0, chunkSizes[class]), class: class}
}

func (b *Budget) give(c *chunk) {
	b.used.Add(-int64(chunkSizes[c.class]))
	c.next, c.buf, c.read = nil, c.buf[:0], 0
	pools[c.class].Put(c)
}

// FIFO is a queue of records. Its zero value is empty.
type FIFO struct {
	head, tail   *chunk
	count, bytes int32
}

// Len returns the number of records.
func (f *FIFO) Len() int { return int(f.count) }

// Bytes returns the size of the records, with their length prefixes.
func (f *FIFO) Bytes() int { return int(f.bytes) }

// Push adds a record and returns it for the caller to fill, or reports that
// the budget is spent. Expect is how many more like it are about to follow.
func (f *FIFO) Push(b *Budget, size, expect int) ([]byte, bool) {
	need := prefixLen + size
	if f.tail == nil || cap(f.tail.buf)-len(f.tail.buf) < need {
		if !f.grow(b, need, expect) {
			return nil, false
		}
	}
	start := len(f.tail.buf)
	f.tail.buf = f.tail.buf[:start+need]
	binary.LittleEndian.PutUint32(f.tail.buf[start:], uint32(size))
	f.count++
	f.bytes += int32(need)
	return f.tail.buf[start+prefixLen:], true
}

func (f *FIFO) grow(b *Budget, need, expect int) bool {
	class := classFor(max(need*(1+expect), f.Bytes()))
	if !b.allows(f.Bytes(), chunkSizes[class]) {
		if f.count > 0 {
			return false
		}
		class = classFor(need)
	}
	c := b.take(class)
	if f.tail == nil {
		f.head = c
	} else {
		f.tail.next = c
	}
	f.tail = c
	return true
}

// Peek returns the oldest record, which is valid until Pop. The queue must not
// be empty.
func (f *FIFO) Peek() []byte {
	rest := f.head.buf[f.head.read:]
	end := prefixLen + binary.LittleEndian.Uint32(rest)
	return rest[prefixLen:end:end]
}

// Pop removes the oldest record.
func (f *FIFO) Pop(b *Budget) {
	c, size := f.head, prefixLen+len(f.Peek())
	f.count--
	f.bytes -= int32(size)
	if c.read += size; c.read < len(c.buf) {
		return
	}
	if f.head = c.next; f.head == nil {
		f.tail = nil
	}
	b.give(c)
}

// Clear removes every record.
func (f *FIFO) Clear(b *Budget) {
	for c := f.head; c != nil; c = f.head {
		f.head = c.next
		b.give(c)
	}
	*f = FIFO{}
}
