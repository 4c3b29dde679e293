package seccomp

import (
	"encoding/binary"
	"testing"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

func TestAFilterDivertsOnlyWhatARuleMatches(t *testing.T) {
	const ours, x32 = unix.AUDIT_ARCH_X86_64, 0x40000000
	vm, err := bpf.NewVM(compile(ours, []Rule{
		{Call: 1, Tests: []Test{{Arg: 0, Min: 10, Max: 20}, {Arg: 2, Min: 6, Max: 6, Ignore: 0x800}}},
		{Call: 1, Tests: []Test{{Arg: 0, Min: 30, Max: 30}}},
		{Call: 49},
	}))
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		arch, call, first, third uint32
		diverted                 bool
	}{
		{ours, 1, 10, 6, true}, {ours, 1, 20, 0x806, true}, {ours, 1, 30, 0, true}, {ours, 49, 0, 0, true},
		{ours, 1, 9, 6, false}, {ours, 1, 21, 6, false}, {ours, 1, 10, 7, false}, {ours, 1, 49, 49, false}, {ours, 2, 10, 6, false},
		{unix.AUDIT_ARCH_I386, 49, 0, 0, false}, {ours, x32 | 49, 0, 0, false},
	} {
		// This machine loads big-endian words, where the kernel's loads native ones.
		data := make([]byte, 64)
		for offset, word := range map[int]uint32{0: c.call, 4: c.arch, 16: c.first, 32: c.third} {
			binary.BigEndian.PutUint32(data[offset:], word)
		}
		want := unix.SECCOMP_RET_ALLOW
		if c.diverted {
			want = unix.SECCOMP_RET_USER_NOTIF
		}
		if got, err := vm.Run(data); got != want || err != nil {
			t.Errorf("%+v: got %#x, %v", c, got, err)
		}
	}
}
