package exec

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/testenv"
)

const ctrlC, ctrlZ = "\x03", "\x1a"

// terminal runs a command as the leader of a session on a pseudo-terminal.
type terminal struct {
	*testenv.Process
	t        *testing.T
	keyboard *os.File

	mu     sync.Mutex
	screen strings.Builder
}

func newTerminal(t *testing.T, cmd *exec.Cmd) *terminal {
	master, err := os.OpenFile(testenv.NeedFile(t, "/dev/ptmx"), os.O_RDWR|unix.O_NOCTTY, 0)
	must(t, err)
	must(t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetUint32(int(master.Fd()), unix.TIOCGPTN)
	must(t, err)
	device, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	must(t, err)
	defer device.Close()
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = device, device, device, &syscall.SysProcAttr{Setsid: true, Setctty: true}
	term := &terminal{Process: testenv.StartCmd(t, cmd), t: t, keyboard: master}
	go func() { _, _ = io.Copy(term, master) }()
	t.Cleanup(func() {
		if _ = master.Close(); t.Failed() {
			t.Logf("on the screen:\n%s", term.text())
		}
	})
	return term
}

func (term *terminal) Write(b []byte) (int, error) {
	term.mu.Lock()
	defer term.mu.Unlock()
	return term.screen.Write(b)
}

func (term *terminal) text() string {
	term.mu.Lock()
	defer term.mu.Unlock()
	return term.screen.String()
}

// press types keys, and waits for more text that holds the answer.
func (term *terminal) press(keys, answer string) {
	term.t.Helper()
	before := len(term.text())
	_, err := term.keyboard.WriteString(keys)
	must(term.t, err)
	testenv.Eventually(term.t, answer, func() bool { return strings.Contains(term.text()[before:], answer) })
}

func TestAShellControlsTheJob(t *testing.T) {
	t.Parallel()
	term := newTerminal(t, command(words("env PS1=prompt: HISTFILE= %s --norc --noediting -i", testenv.NeedTool(t, "bash"))))
	term.press(strings.Join(append(alone(t), signalPrinter(t)...), " ")+"\n", "program ")
	program, front := programIn(t, term.text), childOf(term.Pid())
	awaitApart(t, front, program)
	term.press(ctrlC, "got 2.")
	term.press(ctrlZ, "Stopped")
	term.press("fg; echo status=$?\n", "signals.py")
	testenv.Eventually(t, "the job to go on", func() bool { return stat(program, fieldState) != "T" && stat(front, fieldState) != "T" })
	term.press(ctrlC, "got 2.")
	must(t, unix.Kill(front, lastSignal))
	testenv.Eventually(t, "the status", func() bool { return strings.Contains(term.text(), "status=7") })
	equal(t, "interrupts", strings.Count(term.text(), "got 2."), 2)

	// A job in the background stops when it reads, and has the terminal after fg.
	term.press("set -b; "+strings.Join(alone(t), " ")+" sed -u s/typed/read/ &\n", "Stopped")
	term.press("fg\n", "s/typed/read/")
	term.press("typed here\n", "read here")
	term.press(ctrlC, "prompt:")
	term.press("echo status=$?\n", "status="+strconv.Itoa(128+int(unix.SIGINT)))
}

// As under `ssh -t` or `docker run -it`, where nobody could continue a stopped job.
func TestExecMayLeadTheSession(t *testing.T) {
	t.Parallel()
	term := newTerminal(t, command(alone(t), signalPrinter(t)))
	program, supervisor := programIn(t, term.text), supervisorOf(t, term.Process)
	awaitApart(t, supervisor, program)
	term.press(ctrlZ, "^Z")
	for _, sig := range []syscall.Signal{unix.SIGTERM, unix.SIGHUP} {
		term.Signal(sig)
		testenv.Eventually(t, sig.String(), func() bool { return strings.Contains(term.text(), fmt.Sprintf("got %d.", sig)) })
		term.press(ctrlC, "got 2.")
	}
	term.Signal(lastSignal)
	equal(t, "status", term.Wait(), 7)
	equal(t, "interrupts", strings.Count(term.text(), "got 2."), 2)
}
