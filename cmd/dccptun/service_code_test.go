package main

import (
	"testing"
)

func TestAProgramIsLaunchedOnlyForItsServiceCode(t *testing.T) {
	t.Parallel()
	n := startNode(t, program(1, `['echo', 'launched']`)+"service = 'ECHO'\n")
	mustFail(t, n.connect("1", "--service", "DISC"), "Service Code")
	launched := n.connect("1", "--service", "SC=x4543484F")
	launched.WaitFor("launched\n")
}
