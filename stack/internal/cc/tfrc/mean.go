package tfrc

// weights are those of the loss intervals, newest first (RFC 5348 §5.4).
var weights = [...]float64{1, 1, 1, 1, 0.8, 0.6, 0.4, 0.2}

const (
	// keptIntervals counts the open loss interval and the closed ones behind it.
	keptIntervals = len(weights) + 1

	// An interval discounts the older ones (RFC 5348 §5.5) once it is longFactor
	// times their mean, and longLength packets. The RFC's twice the mean comes by
	// chance to one interval in seven, and would make the rate less smooth.
	longFactor  = 3
	longLength  = 100
	minDiscount = 0.25
)

// meanInterval is the weighted mean of the lengths of loss intervals, the open
// one first. That one counts only if useOpen is set and it raises the mean.
//
// Discounts are worked out afresh from the lengths, so that a sender that has
// only the Loss Intervals option agrees with the receiver.
func meanInterval(lengths []float64, useOpen bool) float64 {
	n := len(lengths)
	if n == 1 {
		return max(lengths[0], 1)
	}
	var discounts [keptIntervals]float64
	meanOf := func(from, to int) float64 {
		var sum, total float64
		for i := from; i < to; i++ {
			weight := weights[i-from] * discounts[i]
			sum, total = sum+lengths[i]*weight, total+weight
		}
		return sum / total
	}
	discounts[n-1] = 1
	var closed float64
	for i := n - 2; i >= 0; i-- {
		discounts[i], closed = 1, meanOf(i+1, n)
		if long := max(longFactor*closed, longLength); lengths[i] > long {
			for older := i + 1; older < n; older++ {
				discounts[older] *= max(long/lengths[i], minDiscount)
			}
		}
	}
	if useOpen {
		closed = max(closed, meanOf(0, n-1))
	}
	return max(closed, 1)
}
