package hostcheck

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/config"
	"github.com/dccptun/dccptun/internal/socket"
)

// checkSocket reports whether a daemon is running there already.
func (h *host) checkSocket(s *config.Settings) (running bool) {
	const subject = "socket"
	groups, _ := os.Getgroups()
	ownGroup := s.SocketGroup < 0 || s.SocketGroup == os.Getegid() || slices.Contains(groups, s.SocketGroup)
	if ownUser := s.SocketOwner < 0 || s.SocketOwner == os.Geteuid(); (!ownUser || !ownGroup) && !h.can(unix.CAP_CHOWN) {
		h.found(Fail, subject, "cannot be given to that owner or group", "grant CAP_CHOWN, or make the daemon a member of the group")
	}
	if s.Mode()&0o002 != 0 {
		h.found(Warn, subject, "every user of this host may use it", "unless that is meant, set socket_group and mode 0660")
	}
	session, err := socket.Dial(context.Background(), s.Socket)
	if err == nil {
		_ = session.Close()
		h.found(OK, subject, "a daemon is running at "+session.Path+"; its ports are not examined", "")
		return true
	}
	if s.Socket == "" {
		return false // the daemon has places to fall back on
	}
	dir := filepath.Dir(s.Socket)
	for errors.Is(unix.Access(dir, unix.F_OK), fs.ErrNotExist) && dir != filepath.Dir(dir) {
		dir = filepath.Dir(dir)
	}
	const cure = "choose another path with --socket"
	if info, errStat := os.Stat(s.Socket); errStat == nil && info.Mode().Type() != fs.ModeSocket {
		h.found(Fail, subject, s.Socket+" exists and is not a socket", cure)
	} else if denied := unix.Access(dir, unix.W_OK|unix.X_OK); denied != nil {
		h.found(Fail, subject, fmt.Sprintf("cannot write in %s: %v", dir, denied), "mount a volume or tmpfs there, or "+cure)
	} else if !errors.Is(err, &socket.Error{Code: socket.NoDaemon}) {
		h.found(Fail, subject, err.Error(), cure)
	} else {
		h.found(OK, subject, s.Socket+" can be made", "")
	}
	return false
}

func (h *host) checkPorts(c *config.Config) {
	try := func(opened io.Closer, err error) {
		switch {
		case err == nil:
			_ = opened.Close()
		case errors.Is(err, fs.ErrPermission):
			h.found(Fail, "port", err.Error(), "grant CAP_NET_BIND_SERVICE, or choose a port above 1023")
		default:
			h.found(Fail, "port", err.Error(), "choose a free port, on an address of this host; `ss -tulp` shows who has which")
		}
	}
	for _, port := range []uint16{c.UDP, c.NAT} {
		if port != 0 {
			try(net.ListenUDP("udp", &net.UDPAddr{Port: int(port)}))
		}
	}
	for _, f := range c.Forwards {
		if !f.From.DCCP {
			try(net.ListenPacket("udp", f.From.Address.String()))
		}
	}
	if c.Metrics != "" {
		try(net.Listen("tcp", c.Metrics))
	}
}

func (h *host) checkServices(services []config.Service) {
	for _, s := range services {
		if s.Command == nil {
			continue
		}
		subject := "service " + s.Listen.String()
		if _, err := exec.LookPath(s.Command[0]); err != nil {
			h.found(Warn, subject, err.Error(), "install the program, or correct its path")
		}
		switch uid, _ := config.ParseUID(s.User); {
		case s.User == "" && os.Geteuid() == 0:
			h.found(Warn, subject, "its program runs as root", `add user = "nobody", or another`)
		case s.User != "" && uid != os.Geteuid() && (!h.can(unix.CAP_SETUID) || !h.can(unix.CAP_SETGID) || !h.can(unix.CAP_KILL)):
			h.found(Warn, subject, "cannot start and stop programs as "+s.User, "grant CAP_SETUID, CAP_SETGID and CAP_KILL, or remove user")
		}
	}
}
