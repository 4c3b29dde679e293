package exec

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/socket"
	"github.com/dccptun/dccptun/internal/testenv"
)

// nobody is a user without privilege.
const nobody = 61001

// workDir holds what the tests build. Every user may read it.
var workDir string

func TestMain(m *testing.M) {
	var err error
	if workDir, err = os.MkdirTemp("", "dccptun-exec"); err == nil {
		err = os.Chmod(workDir, 0o755)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(workDir)
	m.Run()
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %#v, want %#v", what, got, want)
	}
}

var compiled sync.Map // source → func() ([]byte, error)

// static builds a C program of the repository, once.
func static(t testing.TB, source string) string {
	t.Helper()
	program := filepath.Join(workDir, strings.TrimSuffix(filepath.Base(source), ".c"))
	cmd := exec.Command(testenv.NeedTool(t, "gcc"), "-O1", "-Wall", "-Wextra", "-static", "-s", "-pthread", "-o", program, testenv.RepoPath(t, source))
	once, _ := compiled.LoadOrStore(source, sync.OnceValues(cmd.CombinedOutput))
	if out, err := once.(func() ([]byte, error))(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	return program
}

func kdccp(t testing.TB) string { return static(t, "test/linux-peer/kdccp.c") }

func load(t testing.TB) string { return testenv.Build(t, "./test/exec/testdata/load") }

func python(t testing.TB, role, host string, port int) []string {
	return []string{testenv.NeedTool(t, "python3"), testenv.RepoPath(t, "test/exec/testdata/peer.py"), role, host, fmt.Sprint(port)}
}

// forbidding returns the words that make a system call fail for what follows them.
func forbidding(t testing.TB, call int) []string {
	return []string{static(t, "test/exec/testdata/forbid.c"), fmt.Sprint(call)}
}

// alone returns the words that run a program on a stack of exec's own.
func alone(t testing.TB, flags ...string) []string {
	return slices.Concat([]string{testenv.Binary(t), "exec", "--socket", filepath.Join(workDir, "none"), "--encap", "udp"}, flags, []string{"--"})
}

// through returns the words that run a program on a daemon. They name the daemon's
// own binary, which has the race detector if the test does.
func through(t testing.TB, d *testenv.Daemon, flags ...string) []string {
	t.Helper()
	binary, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", d.Pid()))
	must(t, err)
	races := filepath.Join(t.TempDir(), "race")
	t.Cleanup(func() {
		reports, _ := filepath.Glob(races + "*")
		for _, report := range reports {
			text, _ := os.ReadFile(report)
			t.Errorf("exec has a race:\n%s", text)
		}
	})
	return slices.Concat([]string{"env", "GORACE=atexit_sleep_ms=0 log_path=" + races, binary, "exec", "--socket", d.Socket}, flags, []string{"--"})
}

func command(words ...[]string) *exec.Cmd {
	all := slices.Concat(words...)
	return exec.Command(all[0], all[1:]...)
}

func words(format string, args ...any) []string { return strings.Fields(fmt.Sprintf(format, args...)) }

func shell(script string) []string { return []string{"sh", "-c", script} }

func unprivileged(cmd *exec.Cmd) *exec.Cmd {
	cmd.SysProcAttr, cmd.Dir = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}, "/"
	return cmd
}

func status(t testing.TB, d *testenv.Daemon) *socket.Status {
	t.Helper()
	var reply socket.StatusReply
	session, err := socket.Call(t.Context(), d.Socket, socket.Request{Op: socket.OpStatus}, &reply)
	must(t, err)
	must(t, session.Close())
	return &reply.Status
}

func awaitListener(t testing.TB, d *testenv.Daemon, server *testenv.Process, port int) {
	t.Helper()
	server.WaitUntil("a listener", func() bool {
		return slices.ContainsFunc(status(t, d).Listeners, func(l socket.ListenerInfo) bool { return strings.HasSuffix(l.Local, fmt.Sprint(":", port)) })
	})
}

// The fields of /proc/PID/stat after the name.
const (
	fieldState = iota
	fieldParent
	fieldGroup
)

// stat gives "" for a process that is gone.
func stat(pid, field int) string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if _, rest, ok := strings.Cut(string(text), ") "); ok {
		return strings.Fields(rest)[field]
	}
	return ""
}

func awaitGone(t testing.TB, what string, pid int) {
	t.Helper()
	testenv.Eventually(t, "the end of "+what, func() bool { return stat(pid, fieldState) == "" || stat(pid, fieldState) == "Z" })
}

// childOf gives 0 if there is none.
func childOf(parent int) (pid int) {
	entries, _ := os.ReadDir("/proc")
	for _, entry := range entries {
		if _, err := fmt.Sscan(entry.Name(), &pid); err == nil && stat(pid, fieldParent) == fmt.Sprint(parent) {
			return pid
		}
	}
	return 0
}

// supervisorOf returns the child of an exec whose program runs, and kills it when the test ends.
func supervisorOf(t testing.TB, front *testenv.Process) int {
	t.Helper()
	pid := childOf(front.Pid())
	killAtEnd(t, pid)
	return pid
}

func patienceEnds() time.Time { return time.Now().Add(testenv.Patience) }

func killAtEnd(t testing.TB, pid int) {
	t.Helper()
	if pid <= 0 {
		t.Fatal("the process is not there")
	}
	process, err := os.FindProcess(pid) // holds the process, and not merely its number
	must(t, err)
	t.Cleanup(func() { _ = process.Signal(unix.SIGKILL) })
}
