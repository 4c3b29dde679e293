package testenv

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// Status holds the fields of a /proc/PID/status, by name.
type Status map[string]string

// ParseStatus reads the text of such a file.
func ParseStatus(text string) Status {
	status := Status{}
	for line := range strings.Lines(text) {
		name, value, _ := strings.Cut(line, ":")
		status[name] = strings.TrimSpace(value)
	}
	return status
}

// Threads returns the status of each of a process's threads.
func Threads(t testing.TB, pid int) (threads []Status) {
	t.Helper()
	paths, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))
	for _, path := range paths {
		if text, err := os.ReadFile(path); err == nil { // else it has just ended
			threads = append(threads, ParseStatus(string(text)))
		}
	}
	if len(threads) == 0 {
		t.Fatalf("process %d has ended", pid)
	}
	return threads
}

// Hex returns a set of capabilities. It panics if there is no such field.
func (s Status) Hex(name string) uint64 { return s.number(name, 16) }

// Bytes returns an amount of memory. It panics if there is no such field.
func (s Status) Bytes(name string) uint64 { return s.number(name, 10) << 10 }

func (s Status) number(name string, base int) uint64 {
	n, err := strconv.ParseUint(strings.TrimSuffix(s[name], " kB"), base, 64)
	if err != nil {
		panic(fmt.Sprintf("no %s in %v", name, s))
	}
	return n
}
