package testenv

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

var builds sync.Map // package → func() (string, error)

// Binary returns the path of the dccptun program, built once per test run.
func Binary(t testing.TB) string {
	t.Helper()
	return Build(t, "./cmd/dccptun")
}

// Build returns the path of a static build of a main package, named relative
// to the repository's root. It is built once per test run.
func Build(t testing.TB, pkg string) string {
	t.Helper()
	NeedTool(t, "go")
	root := RepoPath(t)
	once, _ := builds.LoadOrStore(pkg, sync.OnceValues(func() (string, error) { return build(root, pkg) }))
	binary, err := once.(func() (string, error))()
	if err != nil {
		t.Fatal(err)
	}
	return binary
}

// build keeps one copy per user and checkout, so that the test processes of
// many packages share it and go build relinks it only when it is stale.
func build(root, pkg string) (string, error) {
	key := sha256.Sum256([]byte(root + "\x00" + pkg))
	dir := filepath.Join(os.TempDir(), fmt.Sprintf("dccptun-test-%d-%x", os.Geteuid(), key[:6]))
	// Tests also run the program as other users, so the directory is readable.
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	lock, err := os.OpenFile(dir, os.O_RDONLY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	var stat unix.Stat_t
	if err := unix.Fstat(int(lock.Fd()), &stat); err != nil || int(stat.Uid) != os.Geteuid() {
		return "", fmt.Errorf("%s is not this user's: remove it, or set TMPDIR", dir)
	}
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return "", fmt.Errorf("locking %s: %w", dir, err)
	}
	binary := filepath.Join(dir, path.Base(pkg))
	cmd := exec.Command("go", "build", "-buildvcs=false", "-o", binary, pkg)
	cmd.Dir, cmd.Env = root, append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building %s: %w\n%s", pkg, err, out)
	}
	return binary, nil
}
