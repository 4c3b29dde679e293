// Package sim tests whole connections on the simulated network. Each run is a
// subtest named after its seed, which replays it:
//
//	go test ./test/sim -run Faults -seed 1234 -packets
//	go test ./test/sim -run Faults -runs 5000
package sim
