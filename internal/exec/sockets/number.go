package sockets

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/exec/seccomp"
)

// DCCP sockets get descriptor numbers that the filter knows (see [Rules]), as
// high as select(2) allows.
const (
	firstNumber4 = 768
	firstNumber6 = 896
	endOfNumbers = 1024

	// minFreeBelow keeps the program's other threads, which get the lowest free
	// numbers, from taking ours between our look and our use of it.
	minFreeBelow = 256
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
	open, err := c.OpenFiles(endOfNumbers)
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

func chooseNumber(open []bool, family int) int {
	free := 0
	for _, isOpen := range open[:firstNumber4] {
		if !isOpen {
			free++
		}
	}
	// A program that has closed a standard stream may count on getting it back.
	if free < minFreeBelow || slices.Contains(open[:3], false) {
		return seccomp.LowestFree
	}
	if i := slices.Index(open[firstNumber6:], false); family == unix.AF_INET6 && i >= 0 {
		return firstNumber6 + i
	}
	if i := slices.Index(open[firstNumber4:], false); i >= 0 {
		return firstNumber4 + i
	}
	return seccomp.LowestFree
}
