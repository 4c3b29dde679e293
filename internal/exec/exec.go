// Package exec runs a program whose DCCP sockets the daemon serves. It takes
// three processes:
//
//	front ── supervisor ── program
//
// The supervisor answers the program's calls. It must be an ancestor to read the
// program's memory under Yama, and must stay while any descendant does. The front
// is what the user started: it stands in for the program, and ends when that does.
package exec

import (
	"bytes"
	"encoding/json"
	"io"
	"os"
	"strconv"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/config"
)

// roleVariable tells a second run of our own command line to be the supervisor.
// It holds the descriptor that leads to the front.
const roleVariable = "DCCPTUN_EXEC_FRONT"

// Exit statuses of our own, as env(1) and the shells have them.
const (
	statusFailure       = 1
	statusNotExecutable = 126
	statusNotFound      = 127
	statusSignalled     = 128
)

// Config says what to run, and how its sockets are served.
type Config struct {
	Args []string
	// Socket is the daemon's, or empty for the usual places.
	Socket string
	config.Transport
	CheckAllWrites bool
}

// Run returns the status to exit with. If a signal kills the program, it kills
// this process too. The process must have been started for this alone, since it
// starts its own command line again and gives up its descriptors.
func Run(c *Config) (status int, err error) {
	fd, err := strconv.Atoi(os.Getenv(roleVariable))
	if err != nil {
		return runFront()
	}
	unix.CloseOnExec(fd)
	if err := os.Unsetenv(roleVariable); err != nil {
		return statusFailure, err
	}
	supervise(c, newLine(fd))
	return 0, nil
}

// message is what front and supervisor tell each other. One field is set.
type message struct {
	// Signal is for the program.
	Signal syscall.Signal `json:",omitempty"`
	// Woke answers Stop, once the front runs again.
	Woke bool `json:",omitempty"`

	// Stop has the signal that has stopped the program, for the front to do likewise.
	Stop syscall.Signal `json:",omitempty"`
	// Warning is for the user.
	Warning string `json:",omitempty"`
	// Started has the program's process id, and Ended how it ended.
	Started int              `json:",omitempty"`
	Ended   *unix.WaitStatus `json:",omitempty"`
	// Leave lets the front go, although the supervisor stays.
	Leave bool `json:",omitempty"`
}

// line joins front and supervisor.
type line struct {
	file    *os.File
	decoder *json.Decoder
	sending sync.Mutex
}

func newLine(fd int) *line {
	file := os.NewFile(uintptr(fd), "line")
	return &line{file: file, decoder: json.NewDecoder(file)}
}

// send may fail unseen, as receive tells when the other has gone.
func (l *line) send(m message) {
	l.sending.Lock()
	defer l.sending.Unlock()
	_ = json.NewEncoder(l.file).Encode(m)
}

func (l *line) receive() (m message, ok bool) {
	err := l.decoder.Decode(&m)
	return m, err == nil
}

// copyRest passes on what came in place of a message: the report of a crash.
func (l *line) copyRest(to io.Writer) {
	rest, _ := io.ReadAll(io.MultiReader(l.decoder.Buffered(), l.file))
	_, _ = to.Write(bytes.TrimLeft(rest, "\n"))
}

// letGoOfFiles closes the descriptors that we inherited. Whoever is at the other
// end of a pipe then sees its end when the program closes it.
func letGoOfFiles(keepStderr bool) {
	entries, _ := os.ReadDir("/proc/self/fd")
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	if err != nil {
		return
	}
	defer null.Close()
	for _, entry := range entries {
		fd, _ := strconv.Atoi(entry.Name())
		// Go opens all of its own with FD_CLOEXEC.
		switch flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); {
		case err != nil, flags&unix.FD_CLOEXEC != 0, fd == unix.Stderr && keepStderr:
		case fd <= unix.Stderr:
			_ = unix.Dup3(int(null.Fd()), fd, 0)
		default:
			_ = unix.Close(fd)
		}
	}
}
