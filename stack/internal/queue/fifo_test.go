package queue

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

func TestAFIFOReturnsItsRecordsAndThenItsMemory(t *testing.T) {
	for seed := range uint64(30) {
		random, budget := rand.New(rand.NewPCG(seed, 0)), &Budget{Limit: 200 << 10}
		var f FIFO
		var want [][]byte
		for step := range 2000 {
			if len(want) > 0 && random.IntN(9) < 4 {
				if !bytes.Equal(f.Peek(), want[0]) {
					t.Fatalf("seed %d: wrong record at step %d", seed, step)
				}
				f.Pop(budget)
				want = want[1:]
				continue
			}
			size := random.IntN(1 << random.IntN(17))
			if record, ok := f.Push(budget, size, random.IntN(40)); ok {
				want = append(want, bytes.Repeat([]byte{byte(step)}, size))
				copy(record, want[len(want)-1])
			}
			if f.Len() != len(want) || budget.Used() > budget.Limit {
				t.Fatalf("seed %d: %d records in %d bytes, want %d", seed, f.Len(), budget.Used(), len(want))
			}
		}
		if f.Clear(budget); budget.Used() != 0 {
			t.Fatalf("seed %d: %d bytes were not returned", seed, budget.Used())
		}
	}
}
