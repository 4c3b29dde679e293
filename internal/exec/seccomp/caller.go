package seccomp

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// What can be learnt of the thread that makes a call, and of its descriptors.

// ErrNoAccess says that the caller's memory or descriptors are closed to us.
var ErrNoAccess = errors.New("no access to the process")

func markRefusal(err error) error {
	if errors.Is(err, os.ErrPermission) || errors.Is(err, unix.ENOSYS) {
		return fmt.Errorf("%w: %w", ErrNoAccess, err)
	}
	return err
}

// Read copies size bytes of the caller's memory. A bad pointer is EFAULT.
func (c *Call) Read(address uint64, size int) ([]byte, error) {
	data := make([]byte, size)
	if err := c.copy(unix.ProcessVMReadv, address, data); err != nil {
		return nil, err
	}
	if !c.Valid() {
		return nil, unix.ESRCH
	}
	return data, nil
}

// Write copies data to the caller's memory. Unlike /proc/PID/mem, it respects
// pages that are read-only.
func (c *Call) Write(address uint64, data []byte) error {
	if !c.Valid() {
		return unix.ESRCH
	}
	return c.copy(unix.ProcessVMWritev, address, data)
}

func (c *Call) copy(move func(int, []unix.Iovec, []unix.RemoteIovec, uint) (int, error), address uint64, data []byte) error {
	if len(data) == 0 {
		return nil
	}
	local := []unix.Iovec{{Base: &data[0]}}
	local[0].SetLen(len(data))
	n, err := move(c.thread, local, []unix.RemoteIovec{{Base: uintptr(address), Len: len(data)}}, 0)
	if err == nil && n < len(data) {
		return unix.EFAULT
	}
	return markRefusal(err)
}

func (c *Call) proc(name string) string { return "/proc/" + strconv.Itoa(c.thread) + "/" + name }

// Inode identifies the socket or pipe that a descriptor stands for: Linux numbers
// both in one series. It is 0 for anything else, and after an error.
func (c *Call) Inode(fd int) (uint64, error) {
	// Not stat, which could wait for a slow file system.
	var link [32]byte
	n, err := unix.Readlink(c.proc("fd/"+strconv.Itoa(fd)), link[:])
	if err != nil {
		return 0, markRefusal(err)
	}
	kind, digits, _ := bytes.Cut(link[:max(n-1, 0)], []byte(":["))
	if string(kind) != "socket" && string(kind) != "pipe" {
		return 0, nil
	}
	return strconv.ParseUint(string(digits), 10, 64)
}

// FileFlags returns a descriptor's O_NONBLOCK, O_CLOEXEC and the like.
func (c *Call) FileFlags(fd int) (int, error) {
	return c.procField("fdinfo/"+strconv.Itoa(fd), "flags", 8)
}

func (c *Call) procField(file, name string, base int) (int, error) {
	text, err := os.ReadFile(c.proc(file))
	if err != nil {
		return 0, err
	}
	_, text, _ = bytes.Cut(text, []byte("\n"+name+":\t"))
	text, _, _ = bytes.Cut(text, []byte("\n"))
	value, err := strconv.ParseInt(string(text), base, 64)
	return int(value), err
}

// OpenFiles returns the caller's descriptors, or nil if it has more than most.
func (c *Call) OpenFiles(most int) (map[int]bool, error) {
	dir, err := os.Open(c.proc("fd"))
	if err != nil {
		return nil, markRefusal(err)
	}
	defer dir.Close()
	// From Linux 6.2 the size is their number, which spares a slow listing.
	if info, err := dir.Stat(); err != nil || info.Size() > int64(most) {
		return nil, err
	}
	names, err := dir.Readdirnames(-1)
	if err != nil {
		return nil, err
	} else if len(names) > most {
		return nil, nil
	}
	open := make(map[int]bool, len(names))
	for _, name := range names {
		fd, _ := strconv.Atoi(name)
		open[fd] = true
	}
	return open, nil
}

// Borrow returns a copy of one of the caller's descriptors, for us to close.
func (c *Call) Borrow(fd int) (int, error) {
	const pidfdThread = unix.O_EXCL // from Linux 6.9
	pidfd, err := unix.PidfdOpen(c.thread, pidfdThread)
	if errors.Is(err, unix.EINVAL) {
		var process int
		if process, err = c.procField("status", "Tgid", 10); err == nil {
			pidfd, err = unix.PidfdOpen(process, 0)
		}
	}
	if err != nil {
		return -1, markRefusal(err)
	}
	defer unix.Close(pidfd)
	if !c.Valid() {
		return -1, unix.ESRCH
	}
	copied, err := unix.PidfdGetfd(pidfd, fd, 0)
	return copied, markRefusal(err)
}

// Signalled reports whether a signal waits for the call to end. Linux sends no
// word of that, but shows it: the caller sleeps interruptibly until a signal
// comes, and from then on in state D. Unlike the masks of pending signals, this
// tells which thread the kernel chose, and covers stops and tracers too.
func (c *Call) Signalled() bool {
	stat, _ := os.ReadFile(c.proc("task/" + strconv.Itoa(c.thread) + "/stat"))
	return bytes.HasPrefix(stat[bytes.LastIndexByte(stat, ')')+1:], []byte(" D"))
}
