package e2e

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dccptun/dccptun/client"
	"github.com/dccptun/dccptun/internal/testenv"
	"github.com/dccptun/dccptun/internal/testenv/capture"
	"github.com/dccptun/dccptun/internal/testenv/guest"
	"github.com/dccptun/dccptun/stack/wire"
)

const service = 42

// family is an IP version, with our address in it and that of Linux.
type family struct {
	name      string
	us, linux netip.Addr
}

var (
	ipv4 = family{"IPv4", netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")}
	ipv6 = family{"IPv6", netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2")}
)

// role is ours; Linux has the other.
type role string

const (
	asClient role = "client"
	asServer role = "server"
)

// lab is a host that runs a daemon, and Linux on the same link.
type lab struct {
	host   *testenv.Namespace
	daemon *testenv.Daemon
	linux  *guest.Guest
	ports  atomic.Uint32

	mu sync.Mutex
	// sent gathers our packets from all cases, for one run of tshark.
	sent capture.Packets
}

func newLab(t *testing.T) *lab {
	l := &lab{host: testenv.NewNamespace(t)}
	l.linux = guest.Boot(t, l.host, "tap0", ipv4.us.String()+"/24", ipv6.us.String()+"/64")
	l.linux.Run(t, "ip address add %v/24 dev eth0", ipv4.linux)
	l.linux.Run(t, "ip address add %v/64 dev eth0", ipv6.linux)
	l.daemon = l.host.Daemon()
	return l
}

// newPort gives each case a port of its own, so none meets another's TIMEWAIT.
func (l *lab) newPort() uint16 { return uint16(10000 + l.ports.Add(1)) }

// keepForTshark checks every packet's checksum, and keeps the first and the
// last thousand: tshark would take minutes over all of a bulk transfer.
func (l *lab) keepForTshark(t *testing.T, sent capture.Packets) {
	for _, p := range sent {
		if p.Err != nil || !wire.ValidChecksum(p.Bytes, p.Src, p.Dst) {
			t.Fatalf("we sent a bad packet (%v): %x", p.Err, p.Bytes)
		}
	}
	if len(sent) > 2000 {
		sent = slices.Concat(sent[:1000], sent[len(sent)-1000:])
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sent = append(l.sent, sent...)
}

// call is one connection between our daemon and Linux.
type call struct {
	*lab
	t      *testing.T
	family family
	role   role
	port   uint16
	wire   *capture.Recorder
}

// run runs a case in both families, in each of the roles.
func (l *lab) run(t *testing.T, name string, test func(*testing.T, *call), roles ...role) {
	for _, role := range roles {
		for _, family := range []family{ipv4, ipv6} {
			t.Run(fmt.Sprintf("%s/%s/%s", name, role, family.name), func(t *testing.T) {
				c := &call{l, t, family, role, l.newPort(), capture.Start(t, l.host, "tap0")}
				test(t, c)
				l.keepForTshark(t, c.trace().From(family.us))
			})
		}
	}
}

func patiently(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	t.Cleanup(cancel)
	return ctx
}

// adopt closes a connection with the test, and keeps it from hanging the test.
func adopt(t testing.TB, conn *client.Conn, err error) *client.Conn {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(4 * testenv.Patience))
	return conn
}

func listen(t testing.TB, config client.ListenConfig, port uint16) *client.Listener {
	t.Helper()
	config.Services = []wire.ServiceCode{service}
	l, err := config.Listen(patiently(t), fmt.Sprint(":", port))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func accept(t testing.TB, l *client.Listener) *client.Conn {
	t.Helper()
	conn, err := l.AcceptContext(patiently(t))
	return adopt(t, conn, err)
}

// kdccp starts Linux's end. Later arguments override the port and the code.
func (c *call) kdccp(format string, args ...any) *guest.Job {
	c.t.Helper()
	command := fmt.Sprintf("-p %d -s %d -w %.0f ", c.port, service, testenv.Patience.Seconds()) + fmt.Sprintf(format, args...)
	if c.role == asClient {
		return c.linux.Serve(c.t, "-b %v %s", c.family.linux, command)
	}
	return c.linux.Start(c.t, "kdccp %s %v", command, c.family.us)
}

func (c *call) dial(options client.Options) (*client.Conn, error) {
	d := client.Dialer{Socket: c.daemon.Socket, Service: service, Options: options}
	return d.Dial(patiently(c.t), netip.AddrPortFrom(c.family.linux, c.port).String())
}

// open connects our daemon with kdccp, which gets the formatted arguments.
func (c *call) open(options client.Options, format string, args ...any) (*client.Conn, *guest.Job) {
	c.t.Helper()
	if c.role == asClient {
		job := c.kdccp(format, args...)
		conn, err := c.dial(options)
		return adopt(c.t, conn, err), job
	}
	l := listen(c.t, client.ListenConfig{Socket: c.daemon.Socket, Options: options}, c.port)
	job := c.kdccp(format, args...)
	return accept(c.t, l), job
}

func onPort(port uint16) func(capture.Packet) bool {
	return func(p capture.Packet) bool { return p.SrcPort == port || p.DstPort == port }
}

func (c *call) trace() capture.Packets { return c.wire.Packets().Where(onPort(c.port)) }

// waitForEnd waits for the connection's Reset, and returns all its packets.
func (c *call) waitForEnd() capture.Packets {
	c.t.Helper()
	testenv.Eventually(c.t, "a Reset", func() bool { return len(c.trace().OfType(wire.Reset)) > 0 })
	return c.trace()
}

// expectEnding holds the closing packets to a script such as
// "us Close, Linux Reset (Closed)". Retransmissions, which a busy machine
// causes, and the answers to them are left out.
func (c *call) expectEnding(want string) {
	c.t.Helper()
	var steps []string
	for _, p := range c.waitForEnd().OfType(wire.CloseReq, wire.Close, wire.Reset) {
		step := map[netip.Addr]string{c.family.us: "us ", c.family.linux: "Linux "}[p.Src] + p.Type.String()
		if p.Type == wire.Reset {
			steps = append(steps, fmt.Sprintf("%s (%v)", step, p.ResetCode))
			break
		}
		if !slices.Contains(steps, step) {
			steps = append(steps, step)
		}
	}
	if got := strings.Join(steps, ", "); got != want {
		c.t.Errorf("the connection ended with %q, want %q", got, want)
	}
}

// expectNoSync holds that neither end found a packet outside its windows.
func (c *call) expectNoSync() {
	c.t.Helper()
	trace := c.trace()
	if syncs := trace.OfType(wire.Sync).Where(func(p capture.Packet) bool { return !c.isProbe(p, trace) }); len(syncs) > 0 {
		c.t.Errorf("needless Syncs:%v", syncs)
	}
}

// isProbe tells the Sync with which we ask for an overdue answer, to our last
// datagram or to the handshake's Ack. A guest short of CPU draws those.
func (c *call) isProbe(sync capture.Packet, trace capture.Packets) bool {
	const overdue = 25 * time.Millisecond
	ours := trace.From(c.family.us).Where(func(p capture.Packet) bool { return p.Time.Before(sync.Time) })
	var awaited capture.Packet
	switch data, acks := ours.OfType(wire.Data, wire.DataAck), ours.OfType(wire.Ack); {
	case sync.Src != c.family.us:
		return false
	case len(data) > 0:
		awaited = data[len(data)-1]
	case len(acks) > 0:
		awaited = acks[0]
	default:
		return false
	}
	due := awaited.Time.Add(overdue)
	answers := trace.From(c.family.linux).Where(func(p capture.Packet) bool {
		return p.Type.HasAck() && !p.Ack.Before(awaited.Seq) && p.Time.Before(due)
	})
	return sync.Time.After(due) && len(answers) == 0
}
