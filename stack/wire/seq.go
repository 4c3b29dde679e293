package wire

import "strconv"

// Seq is a 48-bit sequence or acknowledgement number. It wraps, so compare
// with its methods, never with < or >.
type Seq uint64

const (
	seqMask      = 1<<48 - 1
	shortSeqMask = 1<<24 - 1
)

// Add returns the number n packets after s, or before it if n is negative.
func (s Seq) Add(n int64) Seq { return (s + Seq(n)) & seqMask }

// Sub returns the signed circular distance from t to s.
func (s Seq) Sub(t Seq) int64 { return int64(s-t) << 16 >> 16 }

// Before reports whether s precedes t in circular order (§3.1).
func (s Seq) Before(t Seq) bool { return s.Sub(t) < 0 }

// After reports whether s follows t in circular order.
func (s Seq) After(t Seq) bool { return s.Sub(t) > 0 }

// Within reports whether s lies on the arc from low up to high, both included.
func (s Seq) Within(low, high Seq) bool { return (s-low)&seqMask <= (high-low)&seqMask }

// Extend returns the number nearest to ref whose low 24 bits are those of s (§7.6).
func (s Seq) Extend(ref Seq) Seq { return ref.Add(int64(s-ref) << 40 >> 40) }

func (s Seq) String() string { return strconv.FormatUint(uint64(s), 10) }
