package sockets

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"io"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/socket"
)

// patience is for what a daemon does at once, unless it is stuck.
const patience = 10 * time.Second

var errStuck = socket.Errorf(socket.DaemonStopped, "the daemon has not answered for %v; see its log", patience)

// ask makes a request. The caller closes the session.
func (t *Table) ask(ctx context.Context, request *socket.Request, attach syscall.Conn, reply any) (*socket.Session, error) {
	session, err := t.config.Dial(ctx)
	if err != nil {
		return nil, err
	}
	if err := session.Exchange(ctx, request, attach, reply); err != nil {
		_ = session.Close()
		return nil, err
	}
	return session, nil
}

func (t *Table) askPromptly(request *socket.Request, reply any) (*socket.Session, error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	session, err := t.ask(ctx, request, nil, reply)
	if err != nil && ctx.Err() != nil {
		err = errStuck
	}
	return session, err
}

// hangUp lets the daemon see the end before it returns. Close alone would not, if
// another goroutine were closing too.
func hangUp(session *socket.Session) {
	_, _, _ = session.CloseRead(), session.CloseWrite(), session.Close()
}

// command does nothing without a connection. If it fails, so does follow.
func (s *sock) command(command socket.Command) {
	if s.state == connected {
		frame, _ := socket.AppendJSON(nil, command) // small, and always encodes
		_ = s.session.SetWriteDeadline(time.Now().Add(patience))
		_, _ = s.session.Write(frame)
	}
}

// follow reads a connection's events until its end.
func (s *sock) follow(session *socket.Session) {
	events := io.MultiReader(bytes.NewReader(session.Rest), session)
	for over := false; !over; {
		event, err := readEvent(events)
		s.mu.Lock()
		if err != nil {
			s.release(broken, unix.ECONNRESET)
		} else {
			s.take(event)
		}
		over = s.state != connected
		s.mu.Unlock()
	}
}

// readEvent gives an empty event for a frame of another kind.
func readEvent(r io.Reader) (*socket.Event, error) {
	header := make([]byte, socket.HeaderSize)
	if _, err := io.ReadFull(r, header); err != nil {
		return nil, err
	}
	event, body := new(socket.Event), make([]byte, binary.BigEndian.Uint16(header[2:]))
	if _, err := io.ReadFull(r, body); err != nil || socket.Kind(header[0]) != socket.KindJSON {
		return event, err
	}
	return event, socket.Decode(body, event)
}

func (s *sock) take(event *socket.Event) {
	switch event.Event {
	case socket.EventClosed:
		if event.Error == nil {
			s.release(finished, 0)
		} else {
			s.release(broken, errnoOf(event.Error))
		}
	case socket.EventMaxDatagram:
		s.maxDatagram.Store(int64(event.MaxDatagram))
	case socket.EventTooLarge:
		s.table.warn(socket.TooLarge, "dropped a datagram of %d bytes that the program takes for sent: the connection to %v carries "+
			"at most %d; with --check-all-writes the program gets EMSGSIZE", event.Size, s.remote, event.MaxDatagram)
	case socket.EventReply:
		s.info, s.lastAnswered = cmp.Or(event.Info, s.info), max(event.ID, s.lastAnswered)
		s.wake()
	}
}

// change alters an open connection, and waits until that is done: the program's
// next write or close reaches the daemon by another way.
func (s *sock) change(set socket.Command) error {
	if s.state != connected {
		return nil
	}
	set.Op = socket.OpSet
	return s.exchange(set)
}

// fetchInfo brings info up to date.
func (s *sock) fetchInfo() error {
	if s.info == nil {
		s.info = new(socket.ConnInfo)
	}
	return s.exchange(socket.Command{Op: socket.OpInfo})
}

// exchange sends a command and waits for its reply. Linux would not have blocked,
// so no signal ends the wait.
func (s *sock) exchange(command socket.Command) error {
	s.lastAsked++
	command.ID = s.lastAsked
	s.command(command)
	late := false
	defer time.AfterFunc(patience, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		late = true
		s.wake()
	}).Stop()
	for s.state == connected && s.lastAnswered < command.ID {
		if late {
			return errStuck
		}
		s.awaitChange()
	}
	return nil
}
