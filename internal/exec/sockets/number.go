package sockets

import (
	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/exec/seccomp"
)

// DCCP sockets get descriptor numbers that the filter knows (see [Rules]), as
// high as select(2) allows.
const (
	firstNumber4 = 768
	firstNumber6 = 896
	endOfNumbers = 1024

	// With more than maxOpen descriptors, the program's other threads, which get the
	// lowest free numbers, might take ours between our look and our use of it.
	maxOpen = 512
)

// give ends a call with a near end as its result.
func (t *Table) give(c *seccomp.Call, near, family, flags int) error {
	if err := unix.SetNonblock(near, flags&unix.SOCK_NONBLOCK != 0); err != nil {
		return err
	}
	return t.place(c, near, family, flags&unix.SOCK_CLOEXEC != 0)
}

// duplicate is dup, or fcntl's F_DUPFD, for a descriptor with one of our numbers.
// It gives the copy one too, if it can.
func (s *sock) duplicate(c *seccomp.Call) (err error) {
	closeOnExec := c.Number == unix.SYS_FCNTL && c.Int(1) == unix.F_DUPFD_CLOEXEC
	if s.withNearEnd(c, func(near int) { err = s.table.place(c, near, s.family, closeOnExec) }) != nil {
		return errContinue
	}
	return err
}

func (t *Table) place(c *seccomp.Call, near, family int, closeOnExec bool) error {
	t.numbering.Lock()
	defer t.numbering.Unlock()
	open, err := c.OpenFiles(maxOpen)
	if err != nil {
		return err
	}
	number := chooseNumber(open, family)
	if err = c.ReturnFile(near, number, closeOnExec); err != nil && number != seccomp.LowestFree {
		err = c.ReturnFile(near, seccomp.LowestFree, closeOnExec) // it may be above RLIMIT_NOFILE
	}
	if err != nil {
		return err
	}
	return errAnswered
}

// chooseNumber takes nil for too many open descriptors.
func chooseNumber(open map[int]bool, family int) int {
	// A program that has closed a standard stream may count on getting it back.
	if !open[unix.Stdin] || !open[unix.Stdout] || !open[unix.Stderr] {
		return seccomp.LowestFree
	}
	const count = endOfNumbers - firstNumber4
	start := oneIf(family == unix.AF_INET6) * (firstNumber6 - firstNumber4)
	for i := range count {
		if number := firstNumber4 + (start+i)%count; !open[number] {
			return number
		}
	}
	return seccomp.LowestFree
}
