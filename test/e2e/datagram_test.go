package e2e

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"testing"

	"github.com/dccptun/dccptun/client"
)

// numbered returns datagram k as kdccp makes and checks it.
func numbered(k, size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(k + i)
	}
	binary.BigEndian.PutUint32(b, uint32(k))
	return b
}

func send(t testing.TB, c *client.Conn, count, size int) {
	t.Helper()
	var batch []client.Datagram
	for k := range count {
		batch = append(batch, client.Datagram{Data: numbered(k, size)})
		if len(batch) == 64 || k == count-1 {
			if _, err := c.WriteBatch(batch); err != nil {
				t.Fatalf("sending datagram %d: %v", k, err)
			}
			batch = batch[:0]
		}
	}
}

// readAll passes each datagram to take, until the connection has closed cleanly.
func readAll(t testing.TB, c *client.Conn, take func([]byte)) {
	t.Helper()
	for b := make([]byte, 1<<16); ; {
		n, err := c.Read(b)
		if errors.Is(err, io.EOF) {
			return
		} else if err != nil {
			t.Fatalf("the connection did not close cleanly: %v", err)
		}
		take(b[:n])
	}
}

// receive counts datagrams up to a clean close. Each must be intact, and new.
func receive(t testing.TB, c *client.Conn, size int) int {
	t.Helper()
	seen := map[int]bool{}
	readAll(t, c, func(b []byte) {
		if len(b) != size {
			t.Fatalf("a datagram has %d bytes, want %d", len(b), size)
		}
		k := int(binary.BigEndian.Uint32(b))
		if seen[k] || !bytes.Equal(b, numbered(k, size)) {
			t.Fatalf("datagram %d is damaged, or came twice (%v): %x", k, seen[k], b)
		}
		seen[k] = true
	})
	return len(seen)
}

// finish sends what is queued and closes. No datagram may be left to read.
func finish(t testing.TB, c *client.Conn) {
	t.Helper()
	if err := c.Shutdown(); err != nil {
		t.Fatal(err)
	}
	readAll(t, c, func(b []byte) { t.Errorf("an unexpected datagram: %x", b) })
}

// ping sends a datagram and waits for its echo.
func ping(t testing.TB, c *client.Conn, datagram []byte) {
	t.Helper()
	if _, err := c.Write(datagram); err != nil {
		t.Fatal(err)
	}
	echo := make([]byte, len(datagram)+1)
	if n, err := c.Read(echo); err != nil || !bytes.Equal(echo[:n], datagram) {
		t.Fatalf("sent %.16x (%d bytes), got back %.16x (%d bytes), %v", datagram, len(datagram), echo[:n], n, err)
	}
}

// echo returns each datagram, until the connection has closed cleanly.
func echo(t testing.TB, c *client.Conn) {
	t.Helper()
	readAll(t, c, func(b []byte) {
		if _, err := c.Write(b); err != nil {
			t.Fatal(err)
		}
	})
}
