package exec

import (
	"os"
	"os/signal"
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// forwarded lists the signals that one process may send another to make it act.
func forwarded() []os.Signal {
	signals := []os.Signal{
		unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGABRT, unix.SIGUSR1, unix.SIGUSR2, unix.SIGALRM, unix.SIGTERM,
		unix.SIGCONT, unix.SIGTSTP, unix.SIGVTALRM, unix.SIGWINCH, unix.SIGIO, unix.SIGPWR, unix.SIGXCPU,
		unix.SIGILL, unix.SIGTRAP, unix.SIGBUS, unix.SIGFPE, unix.SIGSEGV, unix.SIGSYS, unix.SIGXFSZ, unix.SIGTTIN,
	}
	const firstRealTime, lastRealTime = 35, 64 // the C libraries and Go keep those before
	for sig := syscall.Signal(firstRealTime); sig <= lastRealTime; sig++ {
		signals = append(signals, sig)
	}
	return signals
}

// catchUnlessIgnored is for the time before a child starts: it inherits the
// ignoring of a signal, as under nohup, only if we have not caught it.
func catchUnlessIgnored(to chan<- os.Signal, signals []os.Signal) {
	const ignore = 1 // SIG_IGN
	for _, sig := range signals {
		// Not signal.Ignored, which does not know of the signals that stop.
		if swapAction(sig.(syscall.Signal), nil).handler != ignore {
			signal.Notify(to, sig)
		}
	}
}

// dieOf ends this process with a signal's default action, which Go has replaced,
// and leaves no core beside the program's.
func dieOf(sig syscall.Signal) {
	_ = unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0)
	swapAction(sig, new(action))
	// Sent to this thread, it acts before we can go on to exit.
	runtime.LockOSThread()
	_ = unix.PthreadSigmask(unix.SIG_SETMASK, new(unix.Sigset_t), nil)
	_ = unix.Tgkill(unix.Getpid(), unix.Gettid(), sig)
}

// action is the kernel's struct sigaction. Its zero value is SIG_DFL.
type action struct{ handler, _, _, mask uint64 }

// swapAction only reads if next is nil.
func swapAction(sig syscall.Signal, next *action) (old action) {
	_, _, _ = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(sig), uintptr(unsafe.Pointer(next)), uintptr(unsafe.Pointer(&old)),
		unsafe.Sizeof(old.mask), 0, 0)
	return old
}
