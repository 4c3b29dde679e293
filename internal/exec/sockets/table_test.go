package sockets

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/exec/seccomp"
)

func TestTheTableKeepsAnEndedSocketOnlyWhileItIsOpen(t *testing.T) {
	table, err := New(Config{})
	if err != nil {
		t.Fatal(err)
	}
	ended := func() (*sock, int) {
		s, near, err := table.newSock(unix.AF_INET, socketPair)
		if err != nil {
			t.Fatal(err)
		}
		s.release(finished, 0)
		return s, near
	}
	kept, near := ended()
	copied, _ := unix.Dup(near)
	defer unix.Close(copied)
	for range 20 * minSweep {
		_ = unix.Close(near)
		_, near = ended()
	}
	_ = unix.Close(near)
	if table.find(kept.inode) != kept || len(table.byInode) > minSweep {
		t.Errorf("%d sockets are left, and the open one is %p", len(table.byInode), table.find(kept.inode))
	}
}

func TestANumberIsOneThatTheFilterKnowsWhereThatIsSafe(t *testing.T) {
	for name, c := range map[string]struct {
		open         [][2]int
		family, want int
	}{
		"IPv4":                  {[][2]int{{0, 3}, {768, 770}}, unix.AF_INET, 770},
		"IPv6":                  {[][2]int{{0, 3}}, unix.AF_INET6, 896},
		"IPv4 overflows":        {[][2]int{{0, 3}, {768, 896}}, unix.AF_INET, 896},
		"IPv6 overflows":        {[][2]int{{0, 3}, {896, 1024}}, unix.AF_INET6, 768},
		"all taken":             {[][2]int{{0, 3}, {768, 1024}}, unix.AF_INET, seccomp.LowestFree},
		"standard input closed": {[][2]int{{1, 3}}, unix.AF_INET, seccomp.LowestFree},
		"too many to list":      {nil, unix.AF_INET, seccomp.LowestFree},
	} {
		open := map[int]bool{}
		for _, span := range c.open {
			for fd := span[0]; fd < span[1]; fd++ {
				open[fd] = true
			}
		}
		if got := chooseNumber(open, c.family); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}
