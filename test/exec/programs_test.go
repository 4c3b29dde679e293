package exec

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/dccptun/dccptun/internal/testenv"
	"github.com/dccptun/dccptun/internal/testenv/capture"
	"github.com/dccptun/dccptun/stack/wire"
)

// program was written for Linux's DCCP. Its server echoes for one client. Its
// client sends its input and prints the answers, except that kdccp brings its own.
type program struct {
	name           string
	client, server func(t *testing.T, host string, port int) []string
}

func socatAddress(host string, port int) (version int, address string) {
	if strings.Contains(host, ":") {
		return 6, net.JoinHostPort(host, fmt.Sprint(port))
	}
	return 4, fmt.Sprint(host, ":", port)
}

var programs = []program{
	{
		"nc",
		func(t *testing.T, host string, port int) []string {
			return words("%s -Z -W 3 %s %d", testenv.NeedTool(t, "nc.openbsd"), host, port)
		},
		func(t *testing.T, host string, port int) []string {
			return words("%s -Z -l %s %d", testenv.NeedTool(t, "nc.openbsd"), host, port)
		},
	},
	{
		"socat",
		func(t *testing.T, host string, port int) []string {
			_, address := socatAddress(host, port)
			return words("%s -t 0 - DCCP-CONNECT:%s", testenv.NeedTool(t, "socat"), address)
		},
		func(t *testing.T, host string, port int) []string {
			version, _ := socatAddress(host, port)
			return words("%s DCCP-LISTEN:%d,pf=ip%d PIPE", testenv.NeedTool(t, "socat"), port, version)
		},
	},
	{
		"kdccp",
		func(t *testing.T, host string, port int) []string {
			return words("%s ping -l 1000 -p %d %s", kdccp(t), port, host)
		},
		func(t *testing.T, host string, port int) []string {
			return words("%s echo -p %d -b %s", kdccp(t), port, host)
		},
	},
	{
		"python",
		func(t *testing.T, host string, port int) []string { return python(t, "client", host, port) },
		func(t *testing.T, host string, port int) []string { return python(t, "server", host, port) },
	},
}

func (p program) serve(t *testing.T, in *testenv.Namespace, d *testenv.Daemon, host string, port int) *testenv.Process {
	cmd := command(through(t, d), p.server(t, host, port))
	if p.name == "nc" { // it echoes if its output is its input
		reader, writer, err := os.Pipe()
		must(t, err)
		defer reader.Close()
		defer writer.Close()
		cmd.Stdin, cmd.Stdout = reader, writer
	}
	server := in.For(t).StartCmd(cmd)
	awaitListener(t, d, server, port)
	return server
}

func (p program) call(t *testing.T, in *testenv.Namespace, d *testenv.Daemon, host string, port int) {
	client := in.For(t).StartCmd(command(through(t, d), p.client(t, host, port)))
	if p.name == "kdccp" {
		if out := client.Output(); !strings.Contains(out, "received=10 corrupt=0") {
			t.Error(out)
		}
		return
	}
	lines := []string{"one\n", strings.Repeat("long", 300) + "\n", "three\n"}
	for _, line := range lines {
		_, err := io.WriteString(client.Stdin, line)
		must(t, err)
		client.WaitFor(line)
	}
	equal(t, "the client's output", client.Output(), strings.Join(lines, ""))
}

func TestEachProgramTalksToEach(t *testing.T) {
	t.Parallel()
	a, b := testenv.Pair(t)
	clients, servers, port := a.Daemon(), b.Daemon(), 5000
	for i, client := range programs {
		for j, server := range programs {
			t.Run(client.name+"To"+server.name, func(t *testing.T) {
				host := []string{b.V4.String(), b.V6.String()}[(i+j)%2]
				port++
				served := server.serve(t, b.Namespace, servers, host, port)
				client.call(t, a.Namespace, clients, host, port)
				equal(t, "the server's status", served.Wait(), 0)
			})
		}
	}
}

func (l *lab) testPrograms(t *testing.T) {
	for _, p := range programs {
		for _, family := range []struct{ name, us, linux string }{{"IPv4", "192.0.2.1", "192.0.2.2"}, {"IPv6", "2001:db8::1", "2001:db8::2"}} {
			t.Run(p.name+"/client/"+family.name, func(t *testing.T) {
				port := l.newPort()
				server := l.linux.Serve(t, "echo -p %d -b %s", port, family.linux)
				p.call(t, l.host, l.daemon, family.linux, port)
				if result := server.Expect("errno=OK peer=%s", family.us); result.Int("received") < 3 {
					t.Error(result)
				}
			})
			t.Run(p.name+"/server/"+family.name, func(t *testing.T) {
				port := l.newPort()
				server := p.serve(t, l.host, l.daemon, family.us, port)
				l.linux.Start(t, "kdccp ping -l 1000 -p %d %s", port, family.us).Expect("received=10 corrupt=0 errno=OK")
				equal(t, "the server's status", server.Wait(), 0)
			})
		}
	}
}

// testOptions has Linux and the wire say whether options took effect.
func (l *lab) testOptions(t *testing.T) {
	for name, c := range map[string]struct{ flags, options, want string }{
		"FromFlags":         {"--ccid 3 --service 42", "", "tx_ccid=3 rx_ccid=3 service=42"},
		"TheProgramsOwnWin": {"--ccid 3 --service 42", "--tx-ccid 2 -s 43", "tx_ccid=3 rx_ccid=2 service=43"},
	} {
		t.Run(name, func(t *testing.T) {
			port := l.newPort()
			server := l.linux.Serve(t, "echo -p %d -s 42,43", port)
			l.host.For(t).StartCmd(command(through(t, l.daemon, words("%s", c.flags)...), words("%s ping -n 3 %s -p %d 192.0.2.2", kdccp(t), c.options, port))).Output()
			server.Expect("received=3 %s", c.want)
		})
	}
	t.Run("TimeWaitAndCoverage", func(t *testing.T) {
		port, recorder := l.newPort(), capture.Start(t, l.host, "tap0")
		server := l.host.For(t).StartCmd(command(through(t, l.daemon), words("%s send -n 3 --timewait --send-cscov 3 -p %d", kdccp(t), port)))
		awaitListener(t, l.daemon, server, port)
		l.linux.Start(t, "kdccp sink -e -p %d 192.0.2.1", port).Expect("received=3 errno=OK")
		server.Output()
		ours := recorder.WaitFor(1, wire.Reset).From(netip.MustParseAddr("192.0.2.1"))
		equal(t, "Close packets", min(len(ours.OfType(wire.Close)), 1), 1)
		equal(t, "CloseReq packets", len(ours.OfType(wire.CloseReq)), 0)
		equal(t, "packets covered for 8 bytes", len(ours.Where(func(p capture.Packet) bool { return p.Partial && p.Coverage == 8 })), 3)
	})
}
