package deploy

import (
	"strings"
	"testing"

	"github.com/dccptun/dccptun/internal/testenv"
)

// composeFileRuns gives the file to Docker Compose, with podman as its engine.
func composeFileRuns(t *testing.T, e *engine) {
	const api = "unix:///run/compose-engine.sock"
	tool := testenv.NeedTool(t, "docker-compose")
	host, outside := testenv.Pair(t)
	service := e.podman(host.Namespace, "system", "service", "--time", "0", api)
	service.WaitUntil("its socket", func() bool { return strings.Contains(host.Run("ss", "-xl"), "compose-engine.sock") })
	compose := func(args ...string) *testenv.Process {
		return host.StartCmd(e.command(append([]string{"env", "DOCKER_HOST=" + api, "DOCKER_CONFIG=/run/compose",
			tool, "--file", shipped(t, "compose.yaml")}, args...)...))
	}
	t.Cleanup(func() { compose("down", "--timeout", "0").Wait() })

	// Podman leaves the timing of health checks to systemd, which is not here.
	up := compose("up", "--detach", "--no-build")
	testenv.Eventually(t, "both containers", func() bool {
		e.podman(host.Namespace, "healthcheck", "run", "dccptun-gateway-1").Wait()
		return up.Exited()
	})
	up.Output()
	testenv.Eventually(t, "the application", func() bool {
		return strings.Contains(compose("exec", "-T", "gateway", "dccptun", "status").Output(), "LISTEN")
	})
	mustEcho(t, compose("exec", "-T", "gateway", "dccptun", "connect", "127.0.0.1:5001", "--service", "ECHO"))
	client := e.gateway(t, outside.Namespace, "no_tun = true", unprivileged...)
	mustEcho(t, client.exec("dccptun", "connect", host.V4.String()+":5001", "--service", "ECHO"))
}
