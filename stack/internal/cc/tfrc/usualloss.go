package tfrc

import "math"

const (
	// usualLossMemory is in feedbacks, which come about once a round trip.
	usualLossMemory = 512
	// maxLuck is how far below its usual value chance alone takes p.
	maxLuck = 3
	// Above maxUsualLoss a flow is backing off, and has no rate to spare for smoothness.
	maxUsualLoss = 0.1
)

// usualLoss is the long-term mean of p, and its mean deviation. Eight loss
// intervals give p only to within a third, and under heavy loss the equation's
// timeout term nearly doubles what that noise does to the rate.
type usualLoss struct {
	mean, deviation float64
	samples         int
}

func (u *usualLoss) add(p float64) {
	if p > 0 {
		u.samples = min(u.samples+1, usualLossMemory)
		u.mean += (p - u.mean) / float64(u.samples)
		u.deviation += (math.Abs(p-u.mean) - u.deviation) / float64(u.samples)
	}
}

// restraint returns the share of the equation's rate to use, from 0.6 to 1. It
// keeps the timeout term at its usual size through a lucky spell, as a longer
// t_RTO would (RFC 5348 §3.1). Once p has really fallen, the term follows it.
func (u *usualLoss) restraint(p float64) float64 {
	usual := min(u.mean+u.deviation*3/4, maxLuck*p, maxUsualLoss)
	return timeoutFactor(p) / timeoutFactor(max(p, usual))
}
