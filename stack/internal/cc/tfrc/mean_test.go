package tfrc

import (
	"slices"
	"testing"
)

func TestALongIntervalDiscountsTheOlderOnes(t *testing.T) {
	for name, c := range map[string]struct {
		newest      []float64
		older, want float64
	}{
		"three times the mean": {[]float64{300}, 100, (300 + 500) / 6.0},
		"six times":            {[]float64{600}, 100, (600 + 500*0.5) / (1 + 5*0.5)},
		"by a quarter at most": {[]float64{2400}, 100, (2400 + 500*0.25) / (1 + 5*0.25)},
		"once it has closed":   {[]float64{1, 600}, 100, (600 + 500*0.5) / (1 + 5*0.5)},
		"not under heavy loss": {[]float64{100}, 10, (100 + 50) / 6.0},
	} {
		lengths := slices.Concat(c.newest, slices.Repeat([]float64{c.older}, keptIntervals-len(c.newest)))
		near(t, name, meanInterval(lengths, true), c.want, 1e-9)
	}
}
