package main

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/dccptun/dccptun/internal/testenv"
)

// busyNode has had a connection, a refusal and a malformed packet.
func busyNode(t *testing.T) *node {
	n := startNode(t, echoOn7)
	mustEcho(t, n.dial("7"))
	mustBeRefused(t, n, "9")
	must(dialUDP(t, "127.0.0.1:"+n.udp).Write([]byte("junk")))(t)
	n.awaitMetric(`drops_total{reason="truncated"} 1`)
	return n
}

func TestMetricsCountByReasonAndCodeAndAreAllDescribed(t *testing.T) {
	t.Parallel()
	_, body := busyNode(t).get("/metrics")
	mustMatch(t, body, `^dccptun_connections 2$`, `^dccptun_listeners 1$`, `^dccptun_resets_sent_total{code="7"} [1-9]`,
		`^dccptun_connections_opened_total{role="server"} 1$`, `^dccptun_socket_refusals_total{code="connection_refused"} 1$`)
	if strings.Contains(body, "127.0.0.1") {
		t.Error("a label names a connection")
	}
	manual := string(must(os.ReadFile(testenv.RepoPath(t, "docs", "monitoring.md")))(t))
	for _, match := range regexp.MustCompile(`# TYPE dccptun_(\w+)`).FindAllStringSubmatch(body, -1) {
		if !strings.Contains(manual, "`"+match[1]+"`") {
			t.Errorf("%s is not in the manual", match[1])
		}
	}
}

func TestPromtoolAcceptsTheMetrics(t *testing.T) {
	t.Parallel()
	cmd := exec.Command(testenv.NeedTool(t, "promtool"), "check", "metrics")
	_, body := busyNode(t).get("/metrics")
	cmd.Stdin = strings.NewReader(body)
	testenv.StartCmd(t, cmd).Output()
}

func TestHealthFailsWhenApplicationsCannotReachTheDaemon(t *testing.T) {
	t.Parallel()
	n := startNode(t, "")
	if status, body := n.get("/healthz"); status != http.StatusOK || body != "ok\n" {
		t.Errorf("%d %q", status, body)
	}
	n.Signal(syscall.SIGSTOP)
	mustFail(t, n.start("health"), "did not answer")
	n.Signal(syscall.SIGCONT)
	mustDo(t, os.Remove(n.socket))
	if status, body := n.get("/healthz"); status != http.StatusServiceUnavailable || !strings.Contains(body, "has been removed") {
		t.Errorf("%d %q", status, body)
	}
}

func TestWatchShowsEachChangeUntilInterrupted(t *testing.T) {
	t.Parallel()
	n := startNode(t, echoOn7)
	watch := n.start("status", "--watch", "20ms")
	watch.WaitFor("LISTEN")
	mustEcho(t, n.dial("7"))
	row := regexp.MustCompile(`(?m)^OPEN +127.0.0.1:7 +127.0.0.1:\d+ +SC=0 +udp:` + n.udp + `-\d+ +2/2 +[\d.]+ms +\d+/\d+pkt +0 +0 +1 +1 +0$`)
	watch.WaitUntil("the connection", func() bool { return row.MatchString(watch.Stdout()) })
	if watch.Stop() != 0 {
		t.Error(watch)
	}
}

func TestCaptureIsAFileForWiresharkHoweverItEnds(t *testing.T) {
	t.Parallel()
	tshark := testenv.NeedTool(t, "tshark")
	n, dir := startNode(t, echoOn7), t.TempDir()
	start := func(name string, flags ...string) *testenv.Process {
		p := n.start(append([]string{"capture", "--port", "7", "-w", filepath.Join(dir, name)}, flags...)...)
		p.WaitFor("capturing")
		return p
	}
	counted, interrupted, outlived := start("counted", "-c", "4"), start("interrupted"), start("outlived")
	mustBeRefused(t, n, "9")
	mustEcho(t, n.dial("7"))
	interrupted.WaitUntil("packets in the file", func() bool {
		return must(os.Stat(filepath.Join(dir, "interrupted")))(t).Size() > 1000
	})
	if counted.Wait() != 0 || interrupted.Stop() != 0 || n.Stop() != 0 || outlived.Wait() != 0 {
		t.Error(counted, interrupted, outlived)
	}
	mustMatch(t, counted.Stderr(), "^4 packets captured, 0 missed$")
	// One daemon is both ends, so it sees each packet leave and arrive.
	for name, types := range map[string]string{"counted": `\A0\n0\n1\n1\n\z`, "interrupted": `\A0\n0\n1\n1\n`, "outlived": `\A0\n0\n1\n1\n`} {
		mustMatch(t, testenv.Start(t, tshark, "-r", filepath.Join(dir, name), "-Ydccp.checksum.status==1", "-Tfields", "-edccp.type").Output(), types)
	}
}
