package socket

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	// PathVariable is the environment variable that names the socket.
	PathVariable = "DCCPTUN_SOCKET"
	// SystemPath is the socket of a daemon that serves the whole host.
	SystemPath = "/run/dccptun/dccptun.sock"

	// maxPath is the room in sockaddr_un, less the final zero.
	maxPath = 107
)

// places are where a socket may be when nobody has named one.
type places struct {
	system string
	// user lists the sockets of this user's own daemon, best first.
	user []string
}

func defaultPlaces() places {
	p, name := places{system: SystemPath}, filepath.Base(SystemPath)
	if dir := os.Getenv("XDG_RUNTIME_DIR"); filepath.IsAbs(dir) {
		p.user = append(p.user, filepath.Join(dir, "dccptun", name))
	}
	// Not TMPDIR, which may differ between the daemon and its clients.
	p.user = append(p.user, filepath.Join("/tmp", "dccptun-"+strconv.Itoa(os.Geteuid()), name))
	return p
}

func named(explicit string) string {
	if explicit != "" {
		return explicit
	}
	return os.Getenv(PathVariable)
}

// DialPaths lists the sockets that a client tries, in order: explicit alone,
// else DCCPTUN_SOCKET alone, else the system's and then the user's own.
func DialPaths(explicit string) []string {
	if path := named(explicit); path != "" {
		return []string{path}
	}
	return defaultPlaces().dial()
}

func (p places) dial() []string {
	paths := []string{p.system}
	for _, path := range p.user {
		if checkPrivate(filepath.Dir(path)) == nil {
			paths = append(paths, path)
		}
	}
	return paths
}

// ListenPath chooses the daemon's socket and makes its directory: explicit,
// else DCCPTUN_SOCKET, else the system's if we may create it, else the user's.
func ListenPath(explicit string) (string, error) {
	path := named(explicit)
	if path == "" {
		return defaultPlaces().listen()
	}
	if err := checkLength(path); err != nil {
		return "", err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return "", fmt.Errorf("cannot make the socket's directory: %w; choose another with --socket", err)
	}
	return path, nil
}

func (p places) listen() (string, error) {
	dir := filepath.Dir(p.system)
	err := os.MkdirAll(dir, 0o755)
	if err == nil && unix.Access(dir, unix.W_OK|unix.X_OK) == nil {
		return p.system, nil
	}
	for _, path := range p.user {
		dir = filepath.Dir(path)
		if err = os.Mkdir(dir, 0o700); err == nil || errors.Is(err, fs.ErrExist) {
			err = errors.Join(checkPrivate(dir), checkLength(path))
		}
		if err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("no place for the socket: %w; name one with --socket or %s", err, PathVariable)
}

// checkPrivate refuses a directory in which another user could plant a socket.
func checkPrivate(dir string) error {
	info, err := os.Lstat(dir)
	if err != nil {
		return err
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	if !ok || !info.IsDir() || int(stat.Uid) != os.Geteuid() || info.Mode().Perm()&0o077 != 0 {
		return fmt.Errorf("%s is not a directory of yours with mode 0700", dir)
	}
	return nil
}

func checkLength(path string) error {
	if len(path) > maxPath {
		return Errorf(BadAddress, "the socket path %q has %d bytes and Linux allows %d; choose a shorter one", path, len(path), maxPath)
	}
	return nil
}
