package tfrc

import (
	"math"
	"time"

	"github.com/dccptun/dccptun/stack/internal/cc"
)

// receiveRates is X_recv_set (RFC 5348 §4.3, §8.2.2): recent receive rates in
// packets a second, newest first. Zero marks an empty place.
type receiveRates [3]struct {
	rate float64
	at   cc.Time
}

func (s *receiveRates) highest() float64 { return max(s[0].rate, s[1].rate, s[2].rate) }

func (s *receiveRates) replace(now cc.Time, rate float64) { *s = receiveRates{{rate, now}} }

// update adds a rate and forgets those older than two round trips.
func (s *receiveRates) update(now cc.Time, rate float64, rtt time.Duration) {
	copy(s[1:], s[:])
	s[0].rate, s[0].at = rate, now
	for i := range s {
		if now-s[i].at > 2*rtt {
			s[i].rate = 0
		}
	}
}

// maximize keeps only the highest of the new rate and the finite old ones,
// which it first multiplies by scale.
func (s *receiveRates) maximize(now cc.Time, rate, scale float64) {
	for _, old := range s {
		if !math.IsInf(old.rate, 1) {
			rate = max(rate, old.rate*scale)
		}
	}
	s.replace(now, rate)
}
