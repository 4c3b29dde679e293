package e2e

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/dccptun/dccptun/client"
	"github.com/dccptun/dccptun/internal/testenv"
	"github.com/dccptun/dccptun/internal/testenv/capture"
	"github.com/dccptun/dccptun/stack/wire"
)

// middlebox joins a private server to the lab, whose daemon and Linux are the clients:
//
//	server ── lan [pinhole.nft, nat-rules] wan ── lab's host ── Linux
type middlebox struct {
	*lab
	box    *testenv.Namespace
	server *testenv.Daemon
}

// approach is how a client reaches the server.
type approach struct {
	name   string
	family family
	// port is the server's own, and public is what clients are told.
	port   uint16
	public netip.AddrPort
}

var approaches = []approach{
	{"Firewall/IPv4", ipv4, 5001, netip.MustParseAddrPort("10.0.0.2:5001")},
	{"Firewall/IPv6", ipv6, 5001, netip.MustParseAddrPort("[fd00::2]:5001")},
	{"NAT/IPv4", ipv4, 5002, netip.MustParseAddrPort("198.51.100.1:6002")},
}

func newMiddlebox(t *testing.T, l *lab) *middlebox {
	inside, box, outside := testenv.NewNamespace(t), testenv.NewNamespace(t), l.host.For(t)
	testenv.Veth(
		testenv.End{In: inside, Device: "eth0", Addrs: []string{"10.0.0.2/24", "fd00::2/64"}},
		testenv.End{In: box, Device: "lan", Addrs: []string{"10.0.0.1/24", "fd00::1/64"}})
	testenv.Veth(
		testenv.End{In: box, Device: "wan", Addrs: []string{"198.51.100.1/24", "2001:db8:1::1/64"}},
		testenv.End{In: outside, Device: "box", Addrs: []string{"198.51.100.2/24", "2001:db8:1::2/64"}})
	for in, gateways := range map[*testenv.Namespace][]string{
		inside: {"10.0.0.1", "fd00::1"}, box: {"198.51.100.2", "2001:db8:1::2"}, outside: {"198.51.100.1", "2001:db8:1::1"},
	} {
		for _, gateway := range gateways {
			in.IP("route add default via %s", gateway)
		}
	}
	l.linux.Run(t, "ip route add default via %v", ipv4.us)
	l.linux.Run(t, "ip route add default via %v", ipv6.us)
	outside.Forward()
	box.Forward()
	box.Run(testenv.NeedTool(t, "nft"), "-f", testenv.RepoPath(t, "test/linux-peer/pinhole.nft"))
	box.Nft(box.Run(testenv.RepoPath(t, "test/linux-peer/nat-rules"), "10.0.0.2:5002", "198.51.100.1:6002"))
	return &middlebox{l, box, inside.Daemon()}
}

// visit is one client's attempt, from a port that the middlebox has never seen.
type visit struct {
	*middlebox
	approach
	t        *testing.T
	from     netip.AddrPort
	lan, wan *capture.Recorder
}

func testMiddleboxes(t *testing.T, l *lab) {
	t.Run("Middlebox", func(t *testing.T) {
		m := newMiddlebox(t, l)
		for _, a := range approaches {
			for who, addr := range map[string]netip.Addr{"OurClient": a.family.us, "LinuxClient": a.family.linux} {
				run := func(name string, test func(*visit)) {
					t.Run(a.name+"/"+who+"/"+name, func(t *testing.T) {
						from := netip.AddrPortFrom(addr, l.newPort())
						v := &visit{m, a, t, from, capture.Start(t, m.box, "lan"), capture.Start(t, m.box, "wan")}
						test(v)
						l.keepForTshark(t, v.seen(v.wan).From(a.public.Addr()))
					})
				}
				run("UnreachableWithoutAListen", (*visit).unreachableWithoutAListen)
				run("ReachableWhenTheServerStartsFirst", (*visit).reachableWhenTheServerStartsFirst)
				run("ReachableWhenTheClientStartsFirst", (*visit).reachableWhenTheClientStartsFirst)
			}
		}
	})
}

func (v *visit) seen(on *capture.Recorder, types ...wire.Type) capture.Packets {
	packets := on.Packets().Where(onPort(v.from.Port()))
	if types == nil {
		return packets
	}
	return packets.OfType(types...)
}

func (v *visit) waitOutside(count int, kind wire.Type) {
	v.t.Helper()
	testenv.Eventually(v.t, "a "+kind.String()+" outside", func() bool { return len(v.seen(v.wan, kind)) >= count })
}

func (v *visit) listen(invite bool) *client.Listener {
	config := client.ListenConfig{Socket: v.server.Socket, From: v.from.String(), NoInvitation: !invite}
	return listen(v.t, config, v.port)
}

// startClient connects in the background, has one datagram echoed and closes.
// The function that it returns tells whether the client connected or timed out.
func (v *visit) startClient(timeout time.Duration) (connected func() bool) {
	if v.from.Addr() == v.family.linux {
		job := v.linux.Start(v.t, "kdccp ping -n 1 -s %d -w %f -P %d -p %d %v",
			service, timeout.Seconds(), v.from.Port(), v.public.Port(), v.public.Addr())
		return func() bool {
			if result := job.Wait(); result["errno"] == "ETIME" && result["step"] == "connect" {
				return false
			}
			job.Expect("errno=OK received=1 corrupt=0")
			return true
		}
	}
	outcome := make(chan error, 1)
	go func() { outcome <- v.callWithOurDaemon(timeout) }()
	return func() bool {
		err := <-outcome
		if err != nil && !errors.Is(err, client.ErrTimeout) {
			v.t.Error(err)
		}
		return err == nil
	}
}

func (v *visit) callWithOurDaemon(timeout time.Duration) error {
	d := client.Dialer{Socket: v.daemon.Socket, Service: service, Bind: v.from.String(), Timeout: timeout}
	conn, err := d.Dial(v.t.Context(), v.public.String())
	if err != nil {
		return err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(timeout))
	if _, err = conn.Write([]byte("hello")); err == nil {
		_, err = conn.Read(make([]byte, len("hello")))
	}
	return err
}

func (v *visit) unreachableWithoutAListen() {
	v.listen(false)
	if connected := v.startClient(300 * time.Millisecond); connected() {
		v.t.Error("the client connected")
	}
	v.waitOutside(1, wire.Request)
	if inside := v.seen(v.lan); len(inside) > 0 {
		v.t.Errorf("packets crossed the private network:%v", inside)
	}
}

func (v *visit) reachableWhenTheServerStartsFirst() {
	l := v.listen(true)
	v.waitOutside(3, wire.Listen)
	v.serve(l, v.startClient(testenv.Patience))
}

func (v *visit) reachableWhenTheClientStartsFirst() {
	connected := v.startClient(testenv.Patience)
	v.waitOutside(1, wire.Request)
	v.serve(v.listen(true), connected)
}

func (v *visit) serve(l *client.Listener, connected func() bool) {
	echo(v.t, accept(v.t, l))
	if !connected() {
		v.t.Error("the client timed out")
	}
	listens := v.seen(v.wan, wire.Listen)
	if len(listens) < 1 || len(listens) > 3 {
		v.t.Errorf("%d Listens, want one to three", len(listens))
	}
	for _, p := range listens {
		if netip.AddrPortFrom(p.Src, p.SrcPort) != v.public || p.Service != service || p.Seq != 0 {
			v.t.Errorf("a wrong Listen: %v, for %v", p, p.Service)
		}
	}
}
