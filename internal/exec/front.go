package exec

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"golang.org/x/sys/unix"
)

// front stands in for the program toward whoever started us.
type front struct {
	line       *line
	supervisor int
	// group is the process group that we started in, and the program's. We leave
	// it if we can, so that a signal to the group does not reach the program twice.
	group int
	apart bool

	program *os.Process
	ended   *unix.WaitStatus
}

func runFront() (int, error) {
	signals := make(chan os.Signal, 64)
	catchUnlessIgnored(signals, forwarded())
	catchUnlessIgnored(make(chan os.Signal, 1), withheld)
	f := &front{group: unix.Getpgrp()}
	if err := f.startSupervisor(); err != nil {
		return statusFailure, fmt.Errorf("cannot start the supervisor: %w; exec needs /proc", err)
	}
	signal.Notify(signals, forwarded()...)
	signal.Ignore(withheld...)
	letGoOfFiles(true)

	messages := make(chan message)
	go func() {
		defer close(messages)
		for m, ok := f.line.receive(); ok; m, ok = f.line.receive() {
			messages <- m
		}
	}()
	for {
		select {
		case m, ok := <-messages:
			if !ok {
				f.line.copyRest(os.Stderr)
				_, _ = unix.Wait4(f.supervisor, nil, 0, nil) // so that the program's CPU time counts as ours
			}
			if !ok || m.Leave {
				return f.finish()
			}
			f.take(m)
		case caught := <-signals:
			sig := caught.(syscall.Signal)
			if f.ended != nil && (sig == unix.SIGINT || sig == unix.SIGTERM || sig == unix.SIGHUP || sig == unix.SIGQUIT) {
				return f.finish() // the supervisor goes on sending
			} else if f.apart || !f.cameFromTerminal(sig) {
				f.line.send(message{Signal: sig})
			}
		}
	}
}

func (f *front) startSupervisor() error {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fds[1])
	unix.CloseOnExec(fds[0])
	f.line = newLine(fds[0])
	// Not among Files, where it would displace a descriptor meant for the program.
	f.supervisor, err = syscall.ForkExec("/proc/self/exe", os.Args, &syscall.ProcAttr{
		Env: append(os.Environ(), fmt.Sprint(roleVariable, "=", fds[1])), Files: []uintptr{0, 1, 2},
	})
	return err
}

func (f *front) take(m message) {
	switch {
	case m.Warning != "":
		fmt.Fprintln(os.Stderr, "dccptun:", m.Warning)
	case m.Started != 0:
		f.program, _ = os.FindProcess(m.Started) // never fails on Linux
		f.apart = unix.Setpgid(0, f.supervisor) == nil
	case m.Stop != 0:
		raise(m.Stop)
		f.line.send(message{Woke: true})
	case m.Ended != nil:
		f.ended = m.Ended
		_ = unix.Setpgid(0, f.group) // back within reach of Ctrl-C
	}
}

// cameFromTerminal guesses, for a front that shares the program's group, whether
// the terminal has sent a signal to both.
func (f *front) cameFromTerminal(sig syscall.Signal) bool {
	if f.program == nil || sig != unix.SIGINT && sig != unix.SIGQUIT && sig != unix.SIGTSTP && sig != unix.SIGWINCH {
		return false
	}
	terminal, err := unix.Open("/dev/tty", unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(terminal)
	foreground, err := unix.IoctlGetUint32(terminal, unix.TIOCGPGRP)
	return err == nil && int(foreground) == f.group
}

func (f *front) finish() (int, error) {
	switch {
	case f.ended == nil:
		if f.program != nil {
			_ = f.program.Kill()
		}
		return statusFailure, errors.New("the supervisor has died, and the program cannot use sockets without it; start it again")
	case f.ended.Signaled():
		_ = unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0) // no core beside the program's
		raise(f.ended.Signal())
		return statusSignalled + int(f.ended.Signal()), nil // process 1 cannot signal itself
	}
	return f.ended.ExitStatus(), nil
}
