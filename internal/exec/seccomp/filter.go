// Package seccomp diverts chosen system calls of other processes to this one
// (seccomp_unotify(2)), and lets it answer them.
package seccomp

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// Rule diverts a system call whose arguments pass all the tests.
type Rule struct {
	Call  int
	Tests []Test
}

// Test holds if Min ≤ argument ≤ Max. Only the argument's low 32 bits count, less
// those in Ignore.
type Test struct {
	Arg              int
	Min, Max, Ignore uint32
}

// Offsets in struct seccomp_data. Both architectures are little-endian.
const (
	offsetCall = 0
	offsetArch = 4
	offsetArgs = 16
)

var arches = map[string]uint32{"amd64": unix.AUDIT_ARCH_X86_64, "arm64": unix.AUDIT_ARCH_AARCH64}

// compile lets through whatever no rule diverts. That includes other ABIs, whose
// calls have other numbers; x32's have a high bit set and so match no rule.
func compile(arch uint32, rules []Rule) []bpf.Instruction {
	allow := bpf.RetConstant{Val: unix.SECCOMP_RET_ALLOW}
	program := []bpf.Instruction{bpf.LoadAbsolute{Off: offsetArch, Size: 4}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: arch, SkipTrue: 1}, allow}
	for _, rule := range rules {
		// Built from the end, so that a test which fails knows how far to skip.
		block := []bpf.Instruction{bpf.RetConstant{Val: unix.SECCOMP_RET_USER_NOTIF}}
		for _, test := range rule.Tests {
			block = slices.Insert(block, 0, []bpf.Instruction{
				bpf.LoadAbsolute{Off: uint32(offsetArgs + 8*test.Arg), Size: 4},
				bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: ^test.Ignore},
				bpf.JumpIf{Cond: bpf.JumpLessThan, Val: test.Min, SkipTrue: uint8(len(block) + 1)},
				bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: test.Max, SkipTrue: uint8(len(block))},
			}...)
		}
		// The number comes first: the kernel then knows which calls no argument
		// can divert, and does not run the filter for them.
		program = append(program, bpf.LoadAbsolute{Off: offsetCall, Size: 4},
			bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(rule.Call), SkipTrue: uint8(len(block))})
		program = append(program, block...)
	}
	return append(program, allow)
}

// Confine runs start on a thread under the rules, which then does nothing more. The
// processes that start makes inherit the rules; start itself must make no call that they divert.
func Confine(rules []Rule, start func() error) (*Listener, error) {
	var l *Listener
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		var err error
		if l, err = install(rules); err == nil {
			err = start()
		}
		done <- err
		// The thread must stay: to a child with PR_SET_PDEATHSIG, its end is the parent's death.
		select {}
	}()
	err := <-done
	return l, err
}

func install(rules []Rule) (*Listener, error) {
	arch, ok := arches[runtime.GOARCH]
	if !ok {
		return nil, fmt.Errorf("seccomp notification is unavailable on %s; use amd64 or arm64", runtime.GOARCH)
	}
	raw, err := bpf.Assemble(compile(arch, rules))
	if err != nil {
		return nil, err
	}
	program := unix.SockFprog{Len: uint16(len(raw)), Filter: (*unix.SockFilter)(unsafe.Pointer(&raw[0]))}
	// With WAIT_KILLABLE_RECV, a call that we have taken up stays until we answer
	// it. No signal can then lose its result, or free the memory that we write.
	const flags = unix.SECCOMP_FILTER_FLAG_NEW_LISTENER | unix.SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV | unix.SECCOMP_FILTER_FLAG_SPEC_ALLOW
	load := func() (uintptr, unix.Errno) {
		fd, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, flags, uintptr(unsafe.Pointer(&program)))
		return fd, errno
	}
	fd, errno := load()
	// no_new_privs disarms setuid programs, so it is set only where Linux insists.
	if errno == unix.EACCES && unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == nil {
		fd, errno = load()
	}
	if errno != 0 {
		return nil, errors.New("seccomp notification is unavailable: " + whyUnavailable(errno))
	}
	return newListener(int(fd)), nil
}

func whyUnavailable(errno unix.Errno) string {
	switch errno {
	case unix.EBUSY:
		return "another supervisor has it, such as an outer `dccptun exec`, a container runtime or WSL's mirrored networking, " +
			"and Linux allows one; run outside that"
	case unix.EINVAL:
		return "it takes Linux 5.19 or later, built with CONFIG_SECCOMP_FILTER"
	case unix.ENOSYS:
		return "there is no seccomp(2) here; use a kernel built with CONFIG_SECCOMP_FILTER, outside any emulator or sandbox that hides it"
	}
	return fmt.Sprintf("seccomp(2) is refused (%v); allow it in the container's seccomp profile or the unit's SystemCallFilter", errno)
}
