package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/config"
	"github.com/dccptun/dccptun/internal/socket"
)

const (
	// workPrefix starts the name of a daemon's private directory, beside its socket.
	workPrefix = ".dccptun-"
	ownName    = "own"
	newName    = "new"
)

// socketFile is the daemon's Unix socket. It is made in a private directory,
// and so appears at its path ready, and with its owner and mode already set.
type socketFile struct {
	path string
	work *os.File
	// own is for the daemon's forwards and services, which start before public
	// appears and work whoever owns it.
	public, own *net.UnixListener
	identity    fs.FileInfo
}

func prepareSocket(s *config.Settings) (*socketFile, error) {
	path, err := socket.ListenPath(s.Socket)
	if err != nil {
		return nil, err
	}
	// This first look spares the network a daemon that could not stay.
	if err := vacate(path); err != nil {
		return nil, err
	}
	removeAbandoned(filepath.Dir(path))
	f := &socketFile{path: path}
	if err := f.listen(); err != nil {
		f.close()
		return nil, fmt.Errorf("cannot make the socket %s: %w; give --socket a path in a directory that you can write", path, err)
	}
	if err := f.setAccess(s); err != nil {
		f.close()
		return nil, err
	}
	return f, nil
}

func (f *socketFile) listen() error {
	dir, err := os.MkdirTemp(filepath.Dir(f.path), workPrefix)
	if err != nil {
		return errors.Unwrap(err)
	}
	if f.work, err = os.Open(dir); err != nil {
		return errors.Join(err, os.Remove(dir))
	}
	if f.own, err = net.ListenUnix("unix", &net.UnixAddr{Name: shortPath(f.work, ownName)}); err != nil {
		return err
	}
	if f.public, err = net.ListenUnix("unix", &net.UnixAddr{Name: shortPath(f.work, newName)}); err != nil {
		return err
	}
	f.identity, err = os.Lstat(f.unpublished())
	return err
}

// shortPath names a file in dir within the length that a socket's address allows.
func shortPath(dir *os.File, name string) string {
	if path := filepath.Join(dir.Name(), name); len(path) < len(unix.RawSockaddrUnix{}.Path) {
		return path
	}
	return fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), name)
}

func (f *socketFile) unpublished() string { return filepath.Join(f.work.Name(), newName) }

func (f *socketFile) setAccess(s *config.Settings) error {
	if err := os.Chmod(f.unpublished(), s.Mode()); err != nil {
		return err
	}
	if s.SocketOwner < 0 && s.SocketGroup < 0 {
		return nil
	}
	if err := unix.Chown(f.unpublished(), s.SocketOwner, s.SocketGroup); err != nil {
		return fmt.Errorf("cannot set the socket's owner and group: %w; grant CAP_CHOWN, or make the daemon a member of the group", err)
	}
	return nil
}

// publish moves the socket to its path, over a stale one if there is one.
func (f *socketFile) publish() error {
	defer lockBriefly(filepath.Dir(f.path))()
	if err := checkVacant(f.path); err != nil {
		return err
	}
	if err := os.Rename(f.unpublished(), f.path); err != nil {
		return fmt.Errorf("cannot put the socket at %s: %w; remove what is there, or choose another path with --socket", f.path, errors.Unwrap(err))
	}
	return nil
}

// vacate removes a stale socket now, while the daemon may still have the
// privilege to tell that another user's is stale.
func vacate(path string) error {
	defer lockBriefly(filepath.Dir(path))()
	err := checkVacant(path)
	if err == nil {
		_ = unix.Unlink(path) // if it matters, publish says so
	}
	return err
}

// lockBriefly keeps two daemons that start together from both finding a path
// vacant. Anyone who can read the directory can hold the lock, so it gives up.
func lockBriefly(path string) (unlock func()) {
	dir, err := os.Open(path)
	if err != nil {
		return func() {}
	}
	for pause := time.Millisecond; pause < time.Second; pause *= 2 {
		if !errors.Is(unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
			break
		}
		time.Sleep(pause)
	}
	return func() { _ = dir.Close() }
}

// checkVacant fails unless path holds nothing, or a socket that nobody serves.
func checkVacant(path string) error {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return fmt.Errorf("%w; choose another path with --socket", err)
	case info.Mode().Type() != fs.ModeSocket:
		return fmt.Errorf("%s exists and is not a socket; move it away, or choose another path with --socket", path)
	}
	switch err := knock(path); {
	case errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, fs.ErrNotExist):
		return nil
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("the socket %s is another user's, and may be in use; remove it if it is not, or choose another path with --socket", path)
	}
	return fmt.Errorf("a daemon is already listening at %s; use that one, stop it, or choose another path with --socket", path)
}

func knock(path string) error {
	conn, err := net.Dial("unix", path)
	if err != nil {
		return err
	}
	return conn.Close()
}

// removeAbandoned clears away the private directories of killed daemons.
func removeAbandoned(parent string) {
	entries, _ := os.ReadDir(parent) // litter blocks nothing
	for _, entry := range entries {
		if !entry.IsDir() || !strings.HasPrefix(entry.Name(), workPrefix) {
			continue
		}
		dir, err := os.OpenFile(filepath.Join(parent, entry.Name()), os.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0)
		if err != nil {
			continue
		}
		var stat unix.Stat_t
		if unix.Fstat(int(dir.Fd()), &stat) == nil && int(stat.Uid) == os.Geteuid() &&
			errors.Is(knock(shortPath(dir, ownName)), syscall.ECONNREFUSED) {
			removeWork(dir)
		}
		_ = dir.Close()
	}
}

func removeWork(dir *os.File) {
	for _, name := range []string{newName, ownName} {
		_ = unix.Unlinkat(int(dir.Fd()), name, 0)
	}
	_ = unix.Rmdir(dir.Name())
}

// check fails if the path no longer leads to this daemon.
func (f *socketFile) check() error {
	if info, err := os.Lstat(f.path); err != nil || !os.SameFile(info, f.identity) {
		return fmt.Errorf("the socket %s has been removed or replaced; restart the daemon", f.path)
	}
	return nil
}

// withdraw takes the socket from its path, unless that is another's by now.
func (f *socketFile) withdraw() {
	if f.check() == nil {
		_ = os.Remove(f.path) // one left behind is stale, and harmless
	}
}

func (f *socketFile) close() {
	for _, listener := range []*net.UnixListener{f.public, f.own} {
		if listener != nil {
			_ = listener.Close()
		}
	}
	if f.work != nil {
		removeWork(f.work)
		_ = f.work.Close()
	}
}
