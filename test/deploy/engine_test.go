package deploy

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/dccptun/dccptun/internal/testenv"
)

const (
	image   = "localhost/dccptun"
	version = "v1.2.3-rc.1"
)

// Podman's default limits can be above what the machine lets it set.
const podmanSettings = `
[containers]
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
log_driver = "k8s-file"
[network]
network_config_dir = "/run/podman-networks"
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
`

// engine is podman in mount and PID namespaces of its own. It sees none of the
// machine's images, and its containers end with the test however that ends.
type engine struct {
	init     *testenv.Process
	settings string
	names    atomic.Int32
}

func newEngine(t *testing.T) *engine {
	t.Helper()
	testenv.NeedTUN(t)
	for _, tool := range []string{"podman", "runc", "nsenter"} {
		testenv.NeedTool(t, tool)
	}
	cmd := exec.Command("sh", "-ec", `mount -t proc proc /proc
		for dir in /run /var/lib /dev/shm; do mount -t tmpfs -o mode=755 none $dir; done
		echo ready; sleep infinity & wait`)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID, Unshareflags: syscall.CLONE_NEWNS}
	e := &engine{init: testenv.StartCmd(t, cmd), settings: writeFile(t, "containers.conf", podmanSettings)}
	e.init.WaitFor("ready")
	e.podman(testenv.NewNamespace(t), "images").Output() // sets up the storage, which must not be raced for
	return e
}

func (e *engine) command(args ...string) *exec.Cmd {
	cmd := exec.Command("nsenter", append([]string{"--target", fmt.Sprint(e.init.Pid()), "--pid", "--mount"}, args...)...)
	cmd.Env = append(os.Environ(), "CONTAINERS_CONF="+e.settings)
	return cmd
}

// podman runs in ns, which is what "--network host" then means. At a higher
// log level it complains of having no systemd to time the health checks.
func (e *engine) podman(ns *testenv.Namespace, args ...string) *testenv.Process {
	return ns.StartCmd(e.command(append([]string{"podman", "--log-level", "fatal"}, args...)...))
}

// buildImage builds the real Dockerfile, with no network. The builder image is
// the machine's shell; Go and its caches are mounted into it.
func (e *engine) buildImage(t *testing.T) {
	t.Helper()
	ns, root := testenv.NewNamespace(t), t.TempDir()
	for _, tool := range []string{"sh", "mkdir"} {
		path := testenv.NeedTool(t, tool)
		ns.Run("install", "-D", path, filepath.Join(root, "bin", tool))
		for _, library := range regexp.MustCompile(`/\S+`).FindAllString(ns.Run("ldd", path), -1) {
			ns.Run("install", "-D", library, filepath.Join(root, library))
		}
	}
	ns.Run("mkdir", filepath.Join(root, "tmp"))
	archive := filepath.Join(t.TempDir(), "builder.tar")
	ns.Run("tar", "-C", root, "-cf", archive, ".")
	// The paths are the machine's, since they are part of the build cache's keys.
	paths := strings.Fields(ns.Run("go", "env", "GOROOT", "GOMODCACHE", "GOCACHE"))
	importing := []string{"import", "--change", "ENV PATH=/bin:" + paths[0] + "/bin"}
	for _, variable := range []string{"GOMODCACHE=" + paths[1], "GOCACHE=" + paths[2], "GOPROXY=off"} {
		importing = append(importing, "--change", "ENV "+variable)
	}
	e.podman(ns, append(importing, archive, "localhost/builder")...).Output()
	finish(t, ns.StartCmd(e.command("podman", "build", "--network", "none", "--pull-never", "--format", "docker", "--layers=false",
		"-v", paths[0]+":"+paths[0]+":ro", "-v", paths[1]+":"+paths[1]+":ro", "-v", paths[2]+":"+paths[2],
		"--build-arg", "BUILDER=localhost/builder", "--build-arg", "VERSION="+version, "--tag", image, testenv.RepoPath(t))))
}

// container is a running container, and the podman that waits for it.
type container struct {
	*testenv.Process
	engine *engine
	ns     *testenv.Namespace
	name   string
}

// run starts a container on the network of ns. The arguments are podman's.
func (e *engine) run(t *testing.T, ns *testenv.Namespace, args ...string) *container {
	c := &container{engine: e, ns: ns, name: fmt.Sprint("c", e.names.Add(1))}
	c.Process = e.podman(ns, slices.Concat([]string{"run", "--name", c.name, "--pull", "never", "--network", "host"}, args)...)
	t.Cleanup(func() { c.podman("rm", "--force", "--time", "0").Wait() }) // which removes its cgroups
	return c
}

// gateway starts the image with its default command, and waits until it is ready.
func (e *engine) gateway(t *testing.T, ns *testenv.Namespace, configuration string, flags ...string) *container {
	t.Helper()
	mount := writeFile(t, "dccptun.toml", configuration) + ":/etc/dccptun/dccptun.toml:ro"
	c := e.run(t, ns, slices.Concat(flags, []string{"--volume", mount, image})...)
	c.WaitUntil("the daemon", func() bool { return regexp.MustCompile(`msg\W+ready`).MatchString(c.Stderr()) })
	return c
}

// podman runs a command that takes the container's name last.
func (c *container) podman(args ...string) *testenv.Process {
	return c.engine.podman(c.ns, append(args, c.name)...)
}

func (c *container) exec(args ...string) *testenv.Process {
	return c.engine.podman(c.ns, append([]string{"exec", "--interactive", c.name}, args...)...)
}
