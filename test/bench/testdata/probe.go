// The benchmark adds this file to a build of cmd/dccptun, to count the
// allocations of the real program: on SIGUSR2 it prints the total so far.
package main

import (
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"syscall"
)

func init() {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGUSR2)
	go func() {
		var stats runtime.MemStats
		for n := 0; ; n++ {
			<-signals
			runtime.ReadMemStats(&stats)
			fmt.Fprintf(os.Stderr, "mallocs%d=%d\n", n, stats.Mallocs)
		}
	}()
}
