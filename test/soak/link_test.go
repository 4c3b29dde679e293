package soak

import (
	"errors"
	"io"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/testenv"
)

// The kernel gives ENOBUFS for a packet that is dropped on its way to the interface.
func TestNoBuffers(t *testing.T) {
	testenv.NeedTool(t, "nft")
	for _, c := range []struct{ encap, reason string }{{"raw", "link_error"}, {"udp", "udp_no_send_buffer"}} {
		t.Run(c.encap, func(t *testing.T) {
			l := newLab(t)
			from, to := l.connect(c.encap, goodPort, 2)
			l.near.dropOutgoing("meta l4proto { 33, udp } numgen inc mod 10 == 9")
			drops := func() int { return l.near.metrics()[`drops_total{reason="`+c.reason+`"}`] }
			// Linux hides an error in the middle of a batch, and that write is tried
			// again. So the first datagrams go singly, until one is refused.
			sent, singly, arrived := sized(300, 3000), 0, 0
			for ; singly < 100 && drops() == 0; singly++ {
				_, err := from.Write(make([]byte, datagramSize))
				check(t, err)
			}
			go func() {
				_, _ = from.WriteBatch(batchOf(sent - singly)) // a failure shows in the count
				_ = from.Close()
			}()
			check(t, to.SetDeadline(time.Now().Add(4*testenv.Patience)))
			err := drain(to, func(n int) { arrived += n })
			record(t, "how the transfer ended", "EOF", errors.Is(err, io.EOF), "%v", err)
			counted := drops()
			refused, _ := l.near.counted()
			record(t, "datagrams lost to one refused write in ten", "all counted", counted > 0 && arrived+counted >= sent,
				"%d of %d; %d counted; %d writes refused", sent-arrived, sent, counted, refused)
		})
	}
}

func TestOffloadRefused(t *testing.T) {
	const gauge = `udp_offload{encap="udp"}`
	l := newLab(t)
	from, to := l.connect("udp", goodPort, 2)
	var arrived atomic.Int64
	go pour(from)
	go drain(to, func(n int) { arrived.Add(int64(n)) }) //nolint:errcheck // an early end shows in the count
	carryOn := func() int64 {
		before := arrived.Load()
		testenv.Eventually(t, "datagrams", func() bool { return arrived.Load() >= before+10_000 })
		return arrived.Load() - before
	}
	carryOn()
	if l.near.metrics()[gauge] != 1 {
		testenv.Skip(t, "needs a kernel with UDP segmentation offload")
	}
	// The kernel will not segment for a socket that sends no checksums.
	l.near.setOnUDPSockets(unix.SO_NO_CHECK, 1)
	testenv.Eventually(t, "the refusal to be noted", func() bool { return l.near.metrics()[gauge] == 0 })
	l.near.setOnUDPSockets(unix.SO_NO_CHECK, 0)
	n, state := carryOn(), l.near.metrics()[gauge]
	record(t, "after the kernel refuses to segment", "the flow goes on; 0", state == 0, "%d more datagrams; udp_offload %d", n, state)
}

// setOnUDPSockets sets a socket option behind the daemon's back.
func (h *host) setOnUDPSockets(option, value int) {
	process, err := unix.PidfdOpen(h.daemon.Pid(), 0)
	check(h.t, err)
	defer unix.Close(process)
	for _, theirs := range h.descriptors() {
		fd, err := unix.PidfdGetfd(process, theirs, 0)
		if errors.Is(err, unix.EBADF) {
			continue
		} else if err != nil {
			testenv.Skip(h.t, "needs pidfd_getfd: %v", err)
		}
		if protocol, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PROTOCOL); protocol == unix.IPPROTO_UDP {
			err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, option, value)
		}
		check(h.t, errors.Join(err, unix.Close(fd)))
	}
}
