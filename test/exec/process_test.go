package exec

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/testenv"
)

func TestTheExitStatusIsThePrograms(t *testing.T) {
	t.Parallel()
	for _, want := range []int{0, 1, 2, 77, 255} {
		p := testenv.StartCmd(t, command(alone(t), shell(fmt.Sprint("exit ", want))))
		equal(t, "status", p.Wait(), want)
		equal(t, "standard error", p.Stderr(), "")
	}
}

func TestASignalThatKillsTheProgramKillsExec(t *testing.T) {
	t.Parallel()
	for _, sig := range []syscall.Signal{unix.SIGTERM, unix.SIGKILL, unix.SIGSEGV, unix.SIGPIPE, unix.SIGUSR1, unix.SIGQUIT, 40} {
		cmd := command(alone(t), shell(fmt.Sprintf("ulimit -c 0; kill -%d $$", sig)))
		p := testenv.StartCmd(t, cmd)
		p.Wait()
		equal(t, "the cause of death", cmd.ProcessState.Sys().(syscall.WaitStatus).Signal(), sig)
		equal(t, "standard error", p.Stderr(), "")
	}
}

func TestFailuresToStartNameTheirCause(t *testing.T) {
	t.Parallel()
	binary, text := testenv.Binary(t), filepath.Join(t.TempDir(), "text")
	must(t, os.WriteFile(text, nil, 0o644))
	for _, c := range []struct {
		words  [][]string
		status int
		saying string
	}{
		{[][]string{alone(t), {"no-such-program"}}, 127, "not on PATH"},
		{[][]string{alone(t), {text + "-not"}}, 127, "no such file"},
		{[][]string{alone(t), {text}}, 126, "permission denied"},
		{[][]string{words("%s exec --socket %s-not true", binary, text)}, 1, "or add --encap udp"},
		{[][]string{alone(t), alone(t), {"true"}}, 1, "seccomp notification is unavailable: another supervisor has it"},
		{[][]string{forbidding(t, unix.SYS_SECCOMP), alone(t), {"true"}}, 1, "seccomp notification is unavailable: seccomp(2) is refused"},
		{[][]string{alone(t)}, 2, "needs a program"},
		{[][]string{words("%s exec --encap nat true", binary)}, 2, "--udp-port"},
		{[][]string{alone(t, "--ccid", "9"), {"true"}}, 2, "CCID"},
	} {
		p := testenv.StartCmd(t, command(c.words...))
		if p.Wait() != c.status || !strings.Contains(p.Stderr(), c.saying) || strings.Count(p.Stderr(), "dccptun:") != 1 {
			t.Errorf("want status %d and one message with %q; got %d from %v", c.status, c.saying, p.Wait(), p)
		}
	}
}

func TestTheProgramStartsAsItWouldWithoutUs(t *testing.T) {
	t.Parallel()
	report := func(prefix []string) string {
		script := `printf '[%s]' "$0" "$@"; env | sort; pwd; umask; ulimit -Sn; ls /proc/self/fd; grep '^Sig[BI]' /proc/self/status; cat - /dev/fd/3`
		cmd := command(shell(`trap '' HUP INT TSTP TTOU; ulimit -Sn 700; exec "$@" 3</proc/sys/kernel/ostype`), []string{"sh"}, prefix,
			shell(script), []string{"name", "--encap", "two words", "", "--"})
		cmd.Stdin = strings.NewReader("input\n")
		return testenv.StartCmd(t, cmd).Output()
	}
	equal(t, "what the program sees", report(alone(t)), report(nil))
}

func TestAPipeEndsWhenTheProgramClosesIt(t *testing.T) {
	t.Parallel()
	reader, writer, err := os.Pipe()
	must(t, err)
	defer reader.Close()
	cmd := command(alone(t), shell("echo last; exec >&- 3>&-; read -r line"))
	cmd.Stdout, cmd.ExtraFiles = writer, []*os.File{writer}
	p := testenv.StartCmd(t, cmd)
	must(t, writer.Close())
	must(t, reader.SetReadDeadline(patienceEnds()))
	out, err := io.ReadAll(reader)
	must(t, err)
	equal(t, "output", string(out), "last\n")
	equal(t, "the program has ended", p.Exited(), false)
}

const lastSignal = syscall.Signal(64)

func signalPrinter(t *testing.T) []string {
	return []string{testenv.NeedTool(t, "python3"), testenv.RepoPath(t, "test/exec/testdata/signals.py")}
}

// programIn waits for signalPrinter to start, and returns its process id.
func programIn(t *testing.T, output func() string) (pid int) {
	t.Helper()
	testenv.Eventually(t, "the program", func() bool {
		if found := regexp.MustCompile(`program (\d+)\.`).FindStringSubmatch(output()); found != nil {
			pid, _ = strconv.Atoi(found[1])
		}
		return pid != 0
	})
	killAtEnd(t, pid)
	return pid
}

func awaitApart(t *testing.T, front, program int) {
	testenv.Eventually(t, "exec to leave the group", func() bool { return stat(front, fieldGroup) != stat(program, fieldGroup) })
}

func TestEachSignalArrivesOnce(t *testing.T) {
	t.Parallel()
	p := testenv.StartCmd(t, command(alone(t), signalPrinter(t)))
	program := programIn(t, p.Stdout)
	awaitApart(t, p.Pid(), program)
	want := p.Stdout()
	for _, target := range []int{p.Pid(), -p.Pid()} {
		for _, sig := range []syscall.Signal{unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGUSR1, unix.SIGTERM, unix.SIGWINCH, 40} {
			must(t, unix.Kill(target, sig))
			want += fmt.Sprintf("got %d.\n", sig)
			p.WaitFor(want)
		}
	}
	p.Signal(lastSignal)
	equal(t, "status", p.Wait(), 7)
	equal(t, "signals", p.Stdout(), want)
}

func TestExecStopsAndGoesOnWithTheProgram(t *testing.T) {
	t.Parallel()
	p := testenv.StartCmd(t, command(alone(t), signalPrinter(t)))
	program := programIn(t, p.Stdout)
	awaitApart(t, p.Pid(), program)
	for _, target := range []int{p.Pid(), -p.Pid(), program} {
		for _, sig := range []syscall.Signal{unix.SIGTSTP, unix.SIGCONT} {
			must(t, unix.Kill(target, sig))
			p.WaitUntil("both to follow "+sig.String(), func() bool {
				stopped := sig == unix.SIGTSTP
				return (stat(program, fieldState) == "T") == stopped && (stat(p.Pid(), fieldState) == "T") == stopped
			})
		}
	}
	p.Signal(lastSignal)
	equal(t, "status", p.Wait(), 7)
}

func TestKillingExecKillsTheProgram(t *testing.T) {
	t.Parallel()
	p := testenv.StartCmd(t, command(alone(t), signalPrinter(t)))
	program, supervisor := programIn(t, p.Stdout), supervisorOf(t, p)
	p.Signal(unix.SIGKILL)
	awaitGone(t, "the program", program)
	awaitGone(t, "the supervisor", supervisor)
}

func TestADeadSupervisorIsReported(t *testing.T) {
	t.Parallel()
	p := testenv.StartCmd(t, command(alone(t), signalPrinter(t)))
	program := programIn(t, p.Stdout)
	awaitApart(t, p.Pid(), program)
	must(t, unix.Kill(supervisorOf(t, p), unix.SIGKILL))
	p.WaitFor("the supervisor has died")
	equal(t, "status", p.Wait(), 1)
	awaitGone(t, "the program", program)
}

func TestAServerThatLeavesTheTerminalIsStillServed(t *testing.T) {
	t.Parallel()
	n := testenv.NewNamespace(t)
	p := n.StartCmd(command(alone(t), shell(`echo started; read -r go && exec "$0" echo -B -N 2 >/dev/null 2>&1`), []string{kdccp(t)}))
	p.WaitFor("started")
	supervisor := supervisorOf(t, p)
	_, err := io.WriteString(p.Stdin, "go\n")
	must(t, err)
	p.Output() // it returns, and lets go of the pipes, while the server lives
	killAtEnd(t, childOf(supervisor))
	for range 2 {
		n.StartCmd(command(alone(t), words("%s ping 127.0.0.1", kdccp(t)))).Output()
	}
	awaitGone(t, "the supervisor", supervisor)
}
