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
// SIGCONT is not among them, since the supervisor uses it to wake the front.
func forwarded() []os.Signal {
	signals := []os.Signal{
		unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGABRT, unix.SIGUSR1, unix.SIGUSR2, unix.SIGALRM, unix.SIGTERM,
		unix.SIGTSTP, unix.SIGVTALRM, unix.SIGWINCH, unix.SIGIO, unix.SIGPWR, unix.SIGXCPU,
		unix.SIGILL, unix.SIGTRAP, unix.SIGBUS, unix.SIGFPE, unix.SIGSEGV, unix.SIGSYS, unix.SIGXFSZ,
	}
	const firstRealTime, lastRealTime = 35, 64 // the C libraries and Go keep those before
	for sig := syscall.Signal(firstRealTime); sig <= lastRealTime; sig++ {
		signals = append(signals, sig)
	}
	return signals
}

// withheld are signals that must not stop or end us, and are not for the program.
// It has its own SIGTTIN from the terminal, and our warnings may cause the others.
var withheld = []os.Signal{unix.SIGTTIN, unix.SIGTTOU, unix.SIGPIPE}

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

// raise gives this process a signal's default action, which Go has replaced.
func raise(sig syscall.Signal) {
	before := swapAction(sig, new(action))
	defer swapAction(sig, &before)
	// Sent to this thread, it acts before we can go on.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var mask unix.Sigset_t
	_ = unix.PthreadSigmask(unix.SIG_SETMASK, new(unix.Sigset_t), &mask)
	_ = unix.Tgkill(unix.Getpid(), unix.Gettid(), sig)
	_ = unix.PthreadSigmask(unix.SIG_SETMASK, &mask, nil)
}

// action is the kernel's struct sigaction. Its zero value is SIG_DFL.
type action struct{ handler, flags, restorer, mask uint64 }

// swapAction only reads if next is nil.
func swapAction(sig syscall.Signal, next *action) (old action) {
	_, _, _ = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(sig), uintptr(unsafe.Pointer(next)), uintptr(unsafe.Pointer(&old)),
		unsafe.Sizeof(old.mask), 0, 0)
	return old
}
