//go:build !purego

package wire

import "golang.org/x/sys/cpu"

// Below this length, adding up the lanes costs more than vectors save.
const minVectorLen = 256

// sum is [portableSum], up to what [fold] removes.
func sum(b []byte) uint64 {
	if len(b) < minVectorLen || !cpu.X86.HasAVX2 {
		return portableSum(b)
	}
	whole := len(b) &^ 31
	return add(sumAVX2(b[:whole]), portableSum(b[whole:]))
}

// sumAVX2 adds the 32-bit words of b, whose length is a multiple of 32.
//
//go:noescape
func sumAVX2(b []byte) uint64
