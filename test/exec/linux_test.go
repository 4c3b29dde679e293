package exec

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/testenv"
	"github.com/dccptun/dccptun/internal/testenv/guest"
)

// probeNetwork is what testdata/probe.c expects, as arguments of ip(8).
var probeNetwork = []string{
	"link set lo mtu 1500", "link add v0 type veth peer name v1", "link set v0 up", "link set v1 up",
	"address add 198.51.100.1/24 dev v0", "neighbour add 198.51.100.9 lladdr 02:00:00:00:00:09 dev v0",
}

// lab is a host with a daemon, at 192.0.2.1, and Linux at 192.0.2.2.
type lab struct {
	host   *testenv.Namespace
	daemon *testenv.Daemon
	linux  *guest.Guest
	port   int
}

func TestWithLinux(t *testing.T) {
	l := &lab{host: testenv.NewNamespace(t), port: 10000}
	l.linux = guest.Boot(t, l.host, "tap0", "192.0.2.1/24", "2001:db8::1/64")
	l.linux.Run(t, "ip address add 192.0.2.2/24 dev eth0")
	l.linux.Run(t, "ip address add 2001:db8::2/64 dev eth0")
	l.daemon = l.host.Daemon()
	t.Run("Programs", l.testPrograms)
	t.Run("Options", l.testOptions)
	t.Run("Interface", l.testInterface)
	t.Run("Yama", l.testYama)
}

func (l *lab) newPort() int {
	l.port++
	return l.port
}

// copyToLinux puts a program on the guest's PATH.
func (l *lab) copyToLinux(t *testing.T, path string) {
	var listener net.Listener
	port := l.newPort()
	l.host.For(t).Do(func() (err error) {
		listener, err = net.Listen("tcp", fmt.Sprint("192.0.2.1:", port))
		return err
	})
	defer listener.Close()
	program, err := os.ReadFile(path)
	must(t, err)
	go func() {
		if conn, err := listener.Accept(); err == nil {
			defer conn.Close()
			_, _ = fmt.Fprintf(conn, "HTTP/1.0 200 OK\r\nContent-Length: %d\r\n\r\n%s", len(program), program)
			_, _ = io.Copy(io.Discard, conn) // wget fails if any of that was lost
		}
	}()
	l.linux.Run(t, "wget -q -O /bin/%s http://192.0.2.1:%d/", filepath.Base(path), port)
	l.linux.Run(t, "chmod 755 /bin/%s", filepath.Base(path))
}

// testInterface holds docs/exec.md to the differences that the probe finds.
func (l *lab) testInterface(t *testing.T) {
	probe := static(t, "test/exec/testdata/probe.c")
	l.copyToLinux(t, probe)
	for _, arguments := range probeNetwork {
		l.linux.Run(t, "ip %s", arguments)
	}
	linux, documented := l.linux.Run(t, "probe"), documentedDifferences(t)
	newHost := func(t *testing.T) *testenv.Namespace {
		t.Parallel()
		n := testenv.NewNamespace(t)
		for _, arguments := range probeNetwork {
			n.IP("%s", arguments)
		}
		return n
	}
	t.Run("Native", func(t *testing.T) {
		n := newHost(t)
		p := n.StartCmd(command(through(t, n.Daemon()), []string{probe}))
		compare(t, linux, p.Output(), documented)
		if !strings.Contains(p.Stderr(), "dropped a datagram of 2000 bytes") || strings.Count(p.Stderr(), "\n") != 1 {
			t.Errorf("want one warning, of the datagrams that were too large; got %q", p.Stderr())
		}
	})
	t.Run("OwnStackWithAllWritesChecked", func(t *testing.T) {
		p := newHost(t).StartCmd(unprivileged(command(alone(t, "--check-all-writes"), []string{probe})))
		compare(t, linux, p.Output(), slices.DeleteFunc(slices.Clone(documented), func(row string) bool { return strings.Contains(row, "too much") }))
		equal(t, "warnings", p.Stderr(), "")
	})
	t.Run("WithoutPidfdGetfd", func(t *testing.T) {
		sections := "listening families connecting not_blocking services sharing signals"
		p := newHost(t).StartCmd(command(forbidding(t, unix.SYS_PIDFD_GETFD), alone(t), words("%s %s", probe, sections)))
		for _, row := range differences(t, onlySections(linux, sections), p.Output()) {
			if !slices.Contains(documented, row) {
				t.Errorf("undocumented: %s", row)
			}
		}
	})
}

func onlySections(output, names string) (kept string) {
	for section := range strings.SplitSeq(output, "== ") {
		if name, _, _ := strings.Cut(section, "\n"); slices.Contains(strings.Fields(names), name) {
			kept += "== " + section
		}
	}
	return kept
}

// documentedDifferences returns the rows of the manual's table.
func documentedDifferences(t *testing.T) []string {
	manual, err := os.ReadFile(testenv.RepoPath(t, "docs/exec.md"))
	must(t, err)
	_, table, _ := strings.Cut(string(manual), "| case | Linux | `exec` |\n| --- | --- | --- |\n")
	table, _, _ = strings.Cut(table, "\n\n")
	return strings.Split(table, "\n")
}

// differences returns a row for each line that differs.
func differences(t *testing.T, linux, ours string) (rows []string) {
	theirLines, ourLines := strings.Split(linux, "\n"), strings.Split(ours, "\n")
	if len(theirLines) != len(ourLines) || len(ourLines) < 50 {
		t.Fatalf("Linux printed:\n%s\nand exec:\n%s", linux, ours)
	}
	for i, line := range theirLines {
		if label, result, _ := strings.Cut(line, ": "); line != ourLines[i] {
			rows = append(rows, fmt.Sprintf("| %s | %s | %s |", label, result, strings.TrimPrefix(ourLines[i], label+": ")))
		}
	}
	return rows
}

func compare(t *testing.T, linux, ours string, documented []string) {
	if found := differences(t, linux, ours); !slices.Equal(found, documented) {
		t.Errorf("the differences are:\n%s\nbut docs/exec.md has:\n%s", strings.Join(found, "\n"), strings.Join(documented, "\n"))
	}
}

// testYama uses the guest for its settings, which a test may change. With these,
// only an ancestor may read a process's memory, and the server is an orphan.
func (l *lab) testYama(t *testing.T) {
	l.copyToLinux(t, testenv.Binary(t))
	l.linux.Run(t, "sh -c 'echo user:x:%d:%[1]d::/:/bin/sh >>/etc/passwd; echo user:x:%[1]d: >>/etc/group; chmod 755 /'", nobody)
	l.linux.Run(t, "sysctl -w kernel.yama.ptrace_scope=1")
	run := func(script string) *guest.Job {
		return l.linux.Start(t, `su user -c "/bin/dccptun exec --encap udp -- /bin/sh -c '%s'"`, script)
	}
	run("/bin/kdccp echo -B >/dev/null && /bin/kdccp ping 127.0.0.1").Expect("received=10 exit=0")

	l.linux.Run(t, "sysctl -w kernel.yama.ptrace_scope=2")
	refused := run("/bin/kdccp ping 127.0.0.1")
	if refused.Expect("errno=EPERM exit=1"); !strings.Contains(refused.Output(), "ptrace_scope") {
		t.Errorf("no word of the cause in %q", refused.Output())
	}
}
