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
		n := testenv.NewNamespace(t)
		for _, arguments := range probeNetwork {
			n.IP("%s", arguments)
		}
		d := n.Daemon()
		start := func(words []string) *testenv.Process { return n.StartCmd(command(through(t, d), words)) }
		accepting, sink := start(python(t, "accept", "127.0.0.1", 5001)), start(words("%s sink -r -N 2 -w 60 -p 5002", kdccp(t)))
		accepting.WaitFor("listening")
		sink.WaitFor("ready")
		receiving, connecting := start(python(t, "receive", "127.0.0.1", 5002)), start(python(t, "connect", "198.51.100.9", 5003))
		sending := start(words("%s send -n 100000 -i 0.001 -w 60 -p 5002 127.0.0.1", kdccp(t)))
		receiving.WaitFor("done")
		testenv.Eventually(t, "five connections", func() bool {
			conns := status(t, d).Connections
			return len(conns) == 5 && conns[0].Received+conns[1].Received > 0
		})

		d.Signal(sig)
		equal(t, "accept", accepting.Output(), "listening\nECONNRESET\n")
		equal(t, "connect", connecting.Output(), "ECONNRESET\n")
		equal(t, "recv, SO_ERROR and a new connect", receiving.Output(), "done\nend of file\nECONNRESET\nECONNRESET\n")
		contains(t, receiving.Stderr(), "daemon")
		equal(t, "the sender's status", sending.Wait(), 1)
		sink.Wait()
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
