// Package capture records native DCCP packets on a test's network device, reads
// and writes capture files, and asks tshark for its verdict on them.
package capture

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"
	"unsafe"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/testenv"
	"github.com/dccptun/dccptun/stack/wire"
)

// Packet is a captured DCCP packet.
type Packet struct {
	wire.Packet
	// Err says why Bytes did not decode. The checksum is not looked at.
	Err      error
	Bytes    []byte
	Src, Dst netip.Addr
	Time     time.Time
	// Frame counts a file's frames from 1, as tshark does.
	Frame int
}

func (p Packet) String() string {
	var s strings.Builder
	fmt.Fprintf(&s, "%s %v > %d %v seq %v", p.Time.Format("05.000000"), netip.AddrPortFrom(p.Src, p.SrcPort), p.DstPort, p.Type, p.Seq)
	if p.Type.HasAck() {
		fmt.Fprintf(&s, " ack %v", p.Ack)
	}
	if p.Type == wire.Reset {
		fmt.Fprintf(&s, " (%v %v)", p.ResetCode, p.ResetData)
	}
	for o, rest, ok := wire.NextOption(p.Options); ok; o, rest, ok = wire.NextOption(rest) {
		if o.Type != wire.OptPadding {
			fmt.Fprintf(&s, " %v(%.16x)", o.Type, o.Data)
		}
	}
	fmt.Fprintf(&s, " +%d", len(p.Payload))
	return s.String()
}

// Packets are in the order of their capture.
type Packets []Packet

// Where returns the packets that keep accepts.
func (ps Packets) Where(keep func(Packet) bool) Packets {
	return slices.DeleteFunc(slices.Clone(ps), func(p Packet) bool { return !keep(p) })
}

// From returns the packets that addr sent.
func (ps Packets) From(addr netip.Addr) Packets {
	return ps.Where(func(p Packet) bool { return p.Src == addr })
}

// OfType returns the packets of any of the types.
func (ps Packets) OfType(types ...wire.Type) Packets {
	return ps.Where(func(p Packet) bool { return slices.Contains(types, p.Type) })
}

// String gives a line a packet, and leaves out the middle of a long trace.
func (ps Packets) String() string {
	const shown = 30
	if len(ps) > 2*shown {
		return fmt.Sprintf("%v\n(%d more)%v", ps[:shown], len(ps)-2*shown, ps[len(ps)-shown:])
	}
	var s strings.Builder
	for _, p := range ps {
		s.WriteString("\n" + p.String())
	}
	return s.String()
}

// parse finds the DCCP packet in a frame, if it holds one directly inside IP.
func parse(frame []byte, link layers.LinkType) (Packet, bool) {
	var (
		p        Packet
		protocol layers.IPProtocol
		src, dst net.IP
	)
	switch ip := gopacket.NewPacket(frame, link, gopacket.DecodeOptions{Lazy: true, NoCopy: true}).NetworkLayer().(type) {
	case *layers.IPv4:
		protocol, src, dst, p.Bytes = ip.Protocol, ip.SrcIP, ip.DstIP, ip.Payload
	case *layers.IPv6:
		protocol, src, dst, p.Bytes = ip.NextHeader, ip.SrcIP, ip.DstIP, ip.Payload
	}
	if protocol != wire.Protocol {
		return p, false
	}
	p.Src, _ = netip.AddrFromSlice(src)
	p.Dst, _ = netip.AddrFromSlice(dst)
	p.Err = p.Decode(p.Bytes)
	return p, true
}

// Recorder holds what crosses an Ethernet device, in both directions. Frames
// wait in the kernel until asked for, so recording competes with nothing and a
// packet that has crossed is always there.
type Recorder struct {
	t       testing.TB
	fd      int
	packets Packets
}

// Start begins to record. If the test fails, the trace is logged.
func Start(t testing.TB, in *testenv.Namespace, device string) *Recorder {
	t.Helper()
	r := &Recorder{t: t}
	in.For(t).Do(func() error {
		link, err := net.InterfaceByName(device)
		if err != nil {
			return err
		}
		if r.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		const everyProtocol = unix.ETH_P_ALL << 8 // in network byte order
		return errors.Join(
			unix.SetsockoptInt(r.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 1<<29),
			unix.SetsockoptInt(r.fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
			unix.Bind(r.fd, &unix.SockaddrLinklayer{Protocol: everyProtocol, Ifindex: link.Index}))
	})
	t.Cleanup(func() {
		defer unix.Close(r.fd)
		if t.Failed() {
			t.Logf("on %s:%v", device, r.Packets())
		}
	})
	return r
}

// Packets returns all that has been recorded so far.
func (r *Recorder) Packets() Packets {
	r.t.Helper()
	frame, control := make([]byte, 1<<16), make([]byte, 64)
	for {
		n, _, _, _, err := unix.Recvmsg(r.fd, frame, control, 0)
		if errors.Is(err, unix.EAGAIN) {
			break
		} else if err != nil {
			r.t.Fatalf("recording: %v", err)
		}
		if p, ok := parse(slices.Clone(frame[:n]), layers.LinkTypeEthernet); ok {
			stamp := (*unix.Timespec)(unsafe.Pointer(&control[unix.CmsgLen(0)]))
			p.Time, p.Frame = time.Unix(stamp.Unix()), len(r.packets)+1
			r.packets = append(r.packets, p)
		}
	}
	if stats, err := unix.GetsockoptTpacketStats(r.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err != nil || stats.Drops > 0 {
		r.t.Fatalf("the recording is incomplete: %+v, %v", stats, err)
	}
	return r.packets
}

// WaitFor waits for count packets of a type, and returns all packets so far.
func (r *Recorder) WaitFor(count int, kind wire.Type) Packets {
	r.t.Helper()
	testenv.Eventually(r.t, fmt.Sprintf("%d of type %v", count, kind), func() bool { return len(r.Packets().OfType(kind)) >= count })
	return r.packets
}
