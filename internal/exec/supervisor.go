package exec

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/exec/seccomp"
	"github.com/dccptun/dccptun/internal/exec/sockets"
)

// supervisor is the parent of the program, and of its descendants once orphaned.
type supervisor struct {
	line    *line
	front   *os.Process
	backend *backend
	table   *sockets.Table
	program *os.Process
	// stopped is set while the front is to be stopped, and woke has its answer.
	stopped atomic.Bool
	woke    chan struct{}
}

func supervise(c *Config, l *line) {
	// Signals to the group that we start in, such as the SIGTTIN of a program that
	// reads at once, are not meant for us.
	catchUnlessIgnored(make(chan os.Signal, 1), append(forwarded(), withheld...))
	_ = os.WriteFile("/proc/self/comm", []byte("dccp-supervisor"), 0) // only for ps
	s := &supervisor{line: l, woke: make(chan struct{}, 1)}
	s.front, _ = os.FindProcess(os.Getppid()) // never fails on Linux
	if status, err := s.start(c); err != nil {
		s.warn(err.Error())
		l.send(message{Ended: new(unix.WaitStatus(status << 8))})
		return
	}
	s.stepAside()
	l.send(message{Started: s.program.Pid})
	go s.passSignalsOn()

	leave := sync.OnceFunc(func() { l.send(message{Leave: true}) })
	s.reap(func() {
		s.backend.settle(s.table.Closing)
		leave()
	})
	s.backend.finish(s.table.Busy, leave)
}

func (s *supervisor) warn(text string) { s.line.send(message{Warning: text}) }

func (s *supervisor) start(c *Config) (status int, err error) {
	path, err := exec.LookPath(c.Args[0])
	if err != nil && !errors.Is(err, exec.ErrDot) {
		return cannotRun(c.Args[0], err)
	}
	if self, _ := os.Readlink("/proc/self"); self != fmt.Sprint(os.Getpid()) {
		return statusFailure, errors.New("/proc is not that of our PID namespace, and exec needs it; mount one, as `unshare --mount-proc` does")
	}
	if s.backend, err = findBackend(c); err != nil {
		return statusFailure, err
	}
	s.backend.Warn = s.warn
	if s.table, err = sockets.New(s.backend.Config); err == nil {
		err = unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
	}
	if err != nil {
		return statusFailure, err
	}
	listener, err := seccomp.Confine(sockets.Rules(c.CheckAllWrites), func() (err error) {
		s.program, err = os.StartProcess(path, c.Args, &os.ProcAttr{Files: []*os.File{os.Stdin, os.Stdout, os.Stderr}})
		return err
	})
	switch {
	case listener == nil:
		return statusFailure, err
	case err != nil:
		return cannotRun(c.Args[0], err)
	}
	go func() {
		err := s.table.Serve(listener)
		s.warn(fmt.Sprint("cannot receive the program's calls: ", err))
		os.Exit(statusFailure) // so that they fail, and do not hang
	}()
	return 0, nil
}

func cannotRun(name string, err error) (int, error) {
	if errors.Is(err, exec.ErrNotFound) {
		return statusNotFound, fmt.Errorf("cannot run %q: it is not on PATH; check the name, or give its path", name)
	}
	status := statusNotExecutable
	if errors.Is(err, fs.ErrNotExist) {
		status = statusNotFound
	}
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		err = errno
	}
	return status, fmt.Errorf("cannot run %q: %w", name, err)
}

// stepAside leaves the program's process group, files and directory to it.
func (s *supervisor) stepAside() {
	// The group of a session's leader is orphaned, which makes Linux ignore Ctrl-Z.
	// It stays so only if the program's parent is in another session.
	if session, _ := unix.Getsid(0); session == s.front.Pid {
		_, _ = unix.Setsid()
	} else {
		_ = unix.Setpgid(0, 0)
	}
	_ = debug.SetCrashOutput(s.line.file, debug.CrashOptions{})
	letGoOfFiles(false)
	if !s.backend.relative {
		_ = os.Chdir("/")
	}
}

func (s *supervisor) passSignalsOn() {
	for m, ok := s.line.receive(); ok; m, ok = s.line.receive() {
		if !m.Woke {
			_ = s.program.Signal(m.Signal)
			continue
		}
		if s.stopped.Load() { // it was not we who woke it
			_ = s.program.Signal(unix.SIGCONT)
		}
		s.woke <- struct{}{}
	}
	close(s.woke)
	// If the program still runs, SIGKILL has ended the front, and was meant for it.
	_ = s.program.Kill()
}

// reap returns when no descendant is left. It calls outlived if some outlive the program.
func (s *supervisor) reap(outlived func()) {
	for flags := unix.WALL | unix.WUNTRACED | unix.WCONTINUED; ; {
		var status unix.WaitStatus
		pid, err := unix.Wait4(-1, &status, flags, nil)
		switch {
		case errors.Is(err, unix.ECHILD):
			return
		case pid == 0:
			outlived()
			flags = unix.WALL
		case pid != s.program.Pid || flags == unix.WALL:
		case status.Stopped():
			s.stopFront(status.StopSignal())
		case status.Continued():
			s.wakeFront()
		default:
			s.wakeFront()
			s.line.send(message{Ended: &status})
			flags = unix.WALL | unix.WNOHANG
		}
	}
}

// stopFront lets a shell see that the program has stopped.
func (s *supervisor) stopFront(sig syscall.Signal) {
	s.wakeFront()         // we may have missed that the program went on in between
	if s.front.Pid != 1 { // which cannot stop itself
		s.stopped.Store(true)
		s.line.send(message{Stop: sig})
	}
}

// wakeFront insists, since the front may be yet to stop.
func (s *supervisor) wakeFront() {
	for asleep := s.stopped.Swap(false); asleep; {
		_ = s.front.Signal(unix.SIGCONT)
		select {
		case <-s.woke:
			asleep = false
		case <-time.After(10 * time.Millisecond):
		}
	}
}
