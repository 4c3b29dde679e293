package guest

import (
	"testing"

	"github.com/dccptun/dccptun/internal/testenv"
)

func TestJobsRunSideBySideAndEndWithTheirTest(t *testing.T) {
	g := Boot(t, testenv.NewNamespace(t), "tap0")
	if got := g.Run(t, `echo 'one  two' "$((1 + 2))"`); got != "one  two 3\n" {
		t.Errorf("the guest printed %q", got)
	}
	var server *Job
	t.Run("owner", func(t *testing.T) {
		server = g.Serve(t, "echo -N 0 -s 42")
		g.Start(t, "kdccp ping -n 3 -s 42 127.0.0.1").Expect("exit=0 received=3")
		g.Start(t, "kdccp ping -s 43 127.0.0.1").Expect("exit=1 errno=EBADRQC")
	})
	testenv.Eventually(t, "the server to be killed", server.exited)
}
