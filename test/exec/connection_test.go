package exec

import (
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/testenv"
)

func contains(t *testing.T, text, part string) {
	t.Helper()
	if !strings.Contains(text, part) {
		t.Errorf("no %q in %q", part, text)
	}
}

func TestFlagsChooseTheEncapsulation(t *testing.T) {
	t.Parallel()
	a, b := testenv.Pair(t)
	clients, servers := a.Daemon(), b.Daemon("--udp", "6511", "--nat", "7000")
	for i, c := range []struct{ flags, want string }{
		{"", "raw 0"}, {"--encap udp", "udp 6511"}, {"--encap nat --udp-port 7000", "nat 7000"}, {"--udp-port 7001", "udp 7001"},
	} {
		server := b.StartCmd(command(through(t, servers, words("%s", c.flags)...), python(t, "server", "192.0.2.2", 5000+i)))
		server.WaitFor("listening")
		client := a.StartCmd(command(through(t, clients, words("%s", c.flags)...), python(t, "client", "192.0.2.2", 5000+i)))
		_, err := io.WriteString(client.Stdin, "hello\n")
		must(t, err)
		client.WaitFor("hello")
		got := ""
		for _, conn := range status(t, servers).Connections {
			if conn.Local == fmt.Sprint("192.0.2.2:", 5000+i) {
				got = fmt.Sprint(conn.Encap, " ", conn.LocalUDPPort)
			}
		}
		equal(t, "with "+c.flags, got, c.want)
		client.Output()
		server.Output()
	}
}

func TestAnOldProgramCrossesANATWithoutDaemonOrPrivilege(t *testing.T) {
	t.Parallel()
	inside, nat, outside := testenv.NewNamespace(t), testenv.NewNamespace(t), testenv.NewNamespace(t)
	end := func(in *testenv.Namespace, device, addr string) testenv.End {
		return testenv.End{In: in, Device: device, Addrs: []string{addr}}
	}
	testenv.Veth(end(inside, "eth0", "10.0.0.2/24"), end(nat, "lan", "10.0.0.1/24"))
	testenv.Veth(end(outside, "eth0", "198.51.100.2/24"), end(nat, "wan", "198.51.100.1/24"))
	inside.IP("route add default via 10.0.0.1")
	nat.Forward()
	nat.Nft("table ip nat { chain out { type nat hook postrouting priority srcnat; oifname wan masquerade random; }; }")

	server := outside.StartCmd(unprivileged(command(alone(t), words("%s echo -r", kdccp(t)))))
	server.WaitFor("ready")
	contains(t, inside.StartCmd(unprivileged(command(alone(t), words("%s ping 198.51.100.2", kdccp(t))))).Output(), "received=10 corrupt=0")
	contains(t, server.Output(), "peer=198.51.100.1")
}

// As process 1, exec takes its stack along when it exits, so it must not exit early.
func TestWhatIsWrittenJustBeforeExitIsSent(t *testing.T) {
	t.Parallel()
	n := testenv.NewNamespace(t)
	d := n.Daemon("--no-tun", "--udp", "6511")
	processOne := words("%s --pid --fork --kill-child --mount-proc", testenv.NeedTool(t, "unshare"))
	for _, prefix := range [][]string{alone(t), through(t, d)} {
		for count, sender := range map[int][]string{
			2000: words("%s send linux 127.0.0.1:5001 2000", load(t)),
			1000: append(shell(`sleep 60 & exec "$0" send linux 127.0.0.1:5001 1000`), load(t)),
			20:   python(t, "burst", "127.0.0.1", 5001),
		} {
			sink := n.StartCmd(command(through(t, d), words("%s sink -r", kdccp(t))))
			sink.WaitFor("ready")
			n.StartCmd(command(processOne, prefix, sender)).Output()
			contains(t, sink.Output(), fmt.Sprintf("received=%d ", count))
			contains(t, sink.Stdout(), "errno=OK")
		}
	}
}

func TestExecDoesNotWaitLongForAPeerThatHasGone(t *testing.T) {
	t.Parallel()
	n := testenv.NewNamespace(t)
	d := n.Daemon("--no-tun", "--udp", "6511")
	n.StartCmd(command(through(t, d), python(t, "server", "127.0.0.1", 5001))).WaitFor("listening")
	sender := python(t, "send", "127.0.0.1", 5001)
	closing, sending := n.StartCmd(command(alone(t), sender)), n.StartCmd(command(alone(t), sender))
	closing.WaitFor("done")
	sending.WaitFor("done")
	first, second := supervisorOf(t, closing), supervisorOf(t, sending)
	d.Kill()
	_, err := io.WriteString(sending.Stdin, strings.Repeat("never sent\n", 100))
	must(t, err)
	closing.Output()
	awaitGone(t, "a supervisor with nothing to send", first)
	sending.Output()
	equal(t, "a supervisor with datagrams has gone", stat(second, fieldState) == "", false)
}

func TestADeadDaemonEndsEveryWait(t *testing.T) {
	t.Parallel()
	for _, sig := range []unix.Signal{unix.SIGKILL, unix.SIGTERM} {
		n, far := testenv.Pair(t)
		for _, arguments := range probeNetwork {
			n.IP("%s", arguments)
		}
		d := n.Daemon()
		far.StartCmd(command(through(t, far.Daemon("--grace", "10ms")), words("%s sink -r -N 2 -w 60", kdccp(t)))).WaitFor("ready")
		start := func(words []string) *testenv.Process { return n.StartCmd(command(through(t, d), words)) }
		accepting, receiving := start(python(t, "accept", "192.0.2.1", 5001)), start(python(t, "receive", "192.0.2.2", 5001))
		connecting, sending := start(python(t, "connect", "198.51.100.9", 5001)), start(words("%s send -n 100000 -i 0.001 192.0.2.2", kdccp(t)))
		accepting.WaitFor("listening")
		receiving.WaitFor("done")
		testenv.Eventually(t, "three connections, and data on one", func() bool {
			conns := status(t, d).Connections
			return len(conns) == 3 && conns[0].Sent+conns[1].Sent > 0
		})

		d.Signal(sig)
		equal(t, "accept", accepting.Output(), "listening\nECONNRESET\n")
		equal(t, "connect", connecting.Output(), "ECONNRESET\n")
		equal(t, "recv, SO_ERROR and a new connect", receiving.Output(), "done\nend of file\nECONNRESET\nECONNRESET\n")
		contains(t, receiving.Stderr(), "daemon")
		equal(t, "the sender's status", sending.Wait(), 1)
		d.Wait()
	}
}

func TestAGoProgramLosesNothingToPreemption(t *testing.T) {
	t.Parallel()
	n := testenv.NewNamespace(t)
	p := n.StartCmd(command(through(t, n.Daemon()), words("%s preempted 127.0.0.1:5001 200", load(t))))
	equal(t, "distinct connections", p.Output(), "200\n")
}

func TestTheSupervisorForgetsClosedSocketsAndNoOthers(t *testing.T) {
	t.Parallel()
	n := testenv.NewNamespace(t)
	p := n.StartCmd(command(alone(t), python(t, "churn", "127.0.0.1", 5001)))
	p.WaitFor("ready")
	supervisor := supervisorOf(t, p)
	descriptors := func() int {
		entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", supervisor))
		must(t, err)
		return len(entries)
	}
	before := descriptors()
	_, err := io.WriteString(p.Stdin, "2000\n")
	must(t, err)
	p.WaitFor("made 2000")
	p.WaitUntil("descriptors to be closed", func() bool { return descriptors() <= before+2 })
	contains(t, p.Output(), "ECONNREFUSED")
}

func TestICMPErrorsGiveLinuxsErrno(t *testing.T) {
	t.Parallel()
	a, b := testenv.Pair(t)
	d := a.Daemon()
	a.IP("route add default via 192.0.2.2")
	b.Forward()
	b.IP("route add unreachable 198.51.100.0/24")
	for _, c := range []struct{ flags, host, want string }{
		{"", "203.0.113.9", "ENETUNREACH"}, {"", "198.51.100.9", "EHOSTUNREACH"}, {"--encap udp", "192.0.2.2", "ECONNREFUSED"},
	} {
		client := a.StartCmd(command(through(t, d, words("%s", c.flags)...), words("%s ping %s", kdccp(t), c.host)))
		client.Wait()
		contains(t, client.Stdout(), "errno="+c.want)
	}
}

func TestAClassOfServiceAndALinkLocalAddressReachTheWire(t *testing.T) {
	t.Parallel()
	a, b := testenv.Pair(t)
	a.Up("eth0", "fe80::1/64")
	b.Up("eth0", "fe80::2/64")
	b.Nft("table ip6 f { chain in { type filter hook input priority 0; udp dport 6511 ip6 dscp != ef drop; }; }")
	socat := testenv.NeedTool(t, "socat")
	server := b.StartCmd(command(alone(t), words("%s -d -d DCCP6-LISTEN:5001 PIPE", socat)))
	server.WaitFor("listening on")
	client := a.StartCmd(command(alone(t), words("%s -t 0 - DCCP6-CONNECT:[fe80::2%%eth0]:5001,ipv6-tclass=184", socat)))
	_, err := io.WriteString(client.Stdin, "expedited\n")
	must(t, err)
	client.WaitFor("expedited")
	client.Output()
	server.Output()
}

func TestASecondStackOnOneUDPPortSaysWhyItCannotListen(t *testing.T) {
	t.Parallel()
	n := testenv.NewNamespace(t)
	n.StartCmd(command(alone(t), words("%s echo -r", kdccp(t)))).WaitFor("ready")
	second := n.StartCmd(command(alone(t), words("%s echo -p 5002", kdccp(t))))
	second.Wait()
	contains(t, second.Stdout(), "errno=EADDRINUSE step=listen")
	contains(t, second.Stderr(), "choose another with --udp-port")
}

func TestNewSocketsWorkOnceTheDaemonIsBack(t *testing.T) {
	t.Parallel()
	n := testenv.NewNamespace(t)
	d := n.Daemon("--no-tun", "--udp", "6511")
	p := n.StartCmd(command(through(t, d), shell(`echo started; read -r go; "$0" echo -B && "$0" ping 127.0.0.1`), []string{kdccp(t)}))
	p.WaitFor("started")
	d.Stop()
	n.Start(testenv.Binary(t), "run", "--socket", d.Socket, "--no-tun", "--udp", "6511").WaitFor("msg=ready")
	contains(t, p.Output(), "mode=ping sent=10 received=10")
}
