//go:build !amd64 || purego

package wire

func sum(b []byte) uint64 { return portableSum(b) }
