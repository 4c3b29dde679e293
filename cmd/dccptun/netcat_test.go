package main

import (
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/dccptun/dccptun/client"
	"github.com/dccptun/dccptun/internal/testenv"
	"github.com/dccptun/dccptun/stack/wire"
)

// connectWithInput starts `connect` to a listener of the test's own.
func connectWithInput(t *testing.T, input io.Reader, flags ...string) (*testenv.Process, *client.Conn) {
	n := startNode(t, "")
	listener := client.ListenConfig{Socket: n.socket}
	l := must(listener.Listen(t.Context(), "5001"))(t)
	defer l.Close()
	cmd := n.command(append([]string{"connect", "127.0.0.1:5001", "--udp-port", n.udp}, flags...)...)
	cmd.Stdin = input
	p := testenv.StartCmd(t, cmd)
	conn := must(l.AcceptContext(t.Context()))(t)
	t.Cleanup(func() { _ = conn.Close() })
	return p, conn
}

func TestEachLineIsADatagramAndALongOneIsSeveral(t *testing.T) {
	t.Parallel()
	long := strings.Repeat("x", 300_000) + "\n"
	p, conn := connectWithInput(t, strings.NewReader("one\r\n\n"+long+"last"), "--wait", "0")
	var got []string
	for !slices.Contains(got, "last") {
		got = append(got, read(t, conn))
	}
	if got[0] != "one\r\n" || got[1] != "\n" || strings.Join(got[2:len(got)-1], "") != long {
		t.Errorf("got %.20q", got)
	}
	if mustDo(t, ending(conn)); p.Output() != "" || strings.Count(p.Stderr(), "are split") != 1 {
		t.Error(p)
	}
}

func TestLargeInputIsAllSentBeforeTheClose(t *testing.T) {
	t.Parallel()
	var input strings.Builder
	for i := range 20000 {
		fmt.Fprintln(&input, i)
	}
	n := startNode(t, "")
	server := n.listen("5001")
	mustDo(t, server.Stdin.Close())
	c := n.connect("5001", "--wait", "0")
	must(io.WriteString(c.Stdin, input.String()))(t)
	c.Output()
	got := server.Output()
	// Loopback overflows on a loaded machine. Only that may account for a missing line.
	stats := must(client.ReadStatus(t.Context(), n.socket))(t).Stats
	missing := strings.Count(input.String(), "\n") - strings.Count(got, "\n")
	if missing > int(stats.PacketsOut-stats.PacketsIn) || missing <= 0 && got != input.String() {
		t.Errorf("%d lines are missing; %+v", missing, stats)
	}
}

func TestAnswerAfterTheEndOfInputIsPrintedAndKeepAlivesAreNot(t *testing.T) {
	t.Parallel()
	n := startNode(t, "")
	n.listen("7", "--echo", "--keep-alive", "100ms")
	c := n.connect("7")
	must(io.WriteString(c.Stdin, "hi\n"))(t)
	if got := c.Output(); got != "hi\n" {
		t.Errorf("got %q", got)
	}
}

func TestPeersCloseEndsTheCommandThoughInputIsOpen(t *testing.T) {
	t.Parallel()
	p, conn := connectWithInput(t, nil)
	must(io.WriteString(conn, "bye"))(t)
	if mustDo(t, conn.Close()); p.Wait() != 0 || p.Stdout() != "bye" {
		t.Error(p)
	}
}

type endless struct{}

func (endless) Read(b []byte) (int, error) { return copy(b, "again\n"), nil }

func TestUnsentInputAndResetsAreFailures(t *testing.T) {
	t.Parallel()
	p, conn := connectWithInput(t, endless{})
	read(t, conn)
	mustDo(t, conn.Shutdown(), ending(conn))
	mustFail(t, p, "not all input was sent")

	p, conn = connectWithInput(t, nil)
	mustDo(t, conn.Abort())
	mustFail(t, p, "(?i)reset|aborted")
}

func TestEchoServesManyClientsAtOnceAndStopsOnSIGTERM(t *testing.T) {
	t.Parallel()
	n := startNode(t, "")
	server := n.listen("7", "--echo")
	var conns []net.Conn
	for range 50 {
		conns = append(conns, n.dial("7"))
	}
	for _, conn := range conns {
		mustEcho(t, conn)
	}
	if got := ask(t, conns[0], ""); got != "" {
		t.Errorf("the empty datagram came back as %q", got)
	}
	if server.Stop() != 0 {
		t.Error(server)
	}
	mustDo(t, ending(conns[1]))
}

func TestServerInvitesUnlessItOrItsDaemonIsToldNotTo(t *testing.T) {
	t.Parallel()
	usual, silent := startNode(t, ""), startNode(t, "", "--no-invitation")
	peer := must(net.ListenPacket("udp", "127.0.0.1:0"))(t).(*net.UDPConn)
	defer peer.Close()
	from := []string{"--from", "127.0.0.1:40000", "--encap", "udp", "--udp-port", fmt.Sprint(peer.LocalAddr().(*net.UDPAddr).Port)}
	// A first Listen leaves before "listening on", so these two would come first.
	silent.listen(append(from, "5001")...)
	usual.listen(append(from, "5002", "--no-invitation")...)
	usual.listen(append(from, "5003", "--service", "42")...)
	var p wire.Packet
	if mustDo(t, p.Decode([]byte(read(t, peer)))); p.Type != wire.Listen || p.SrcPort != 5003 || p.DstPort != 40000 || p.Service != 42 {
		t.Errorf("%+v", p)
	}

	mustFail(t, usual.connect("5002"), "refused")
	mustMatch(t, usual.start("status").Output(), `^(INVITED|LISTEN1) +\S+:5003 +127.0.0.1:40000 +SC=42 +udp`)
}
