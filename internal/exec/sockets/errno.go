package sockets

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/exec/seccomp"
	"github.com/dccptun/dccptun/internal/socket"
)

// resetErrnos is what Linux makes of each Reset code.
var resetErrnos = [...]unix.Errno{
	unix.ECONNABORTED, unix.ECONNABORTED, unix.ECONNRESET, unix.ECONNREFUSED, unix.ENOMSG, unix.EILSEQ,
	unix.EOPNOTSUPP, unix.ECONNREFUSED, unix.EBADRQC, unix.EUSERS, unix.EBADR, unix.EDQUOT,
}

var obstacleErrnos = map[socket.Obstacle]unix.Errno{
	socket.NoNetwork: unix.ENETUNREACH, socket.NoProtocol: unix.ENOPROTOOPT, socket.NoPort: unix.ECONNREFUSED,
}

// codeErrnos has the failures that Linux knows too. Explain marks those whose
// errno would send the user the wrong way.
var codeErrnos = map[socket.Code]struct {
	errno   unix.Errno
	explain bool
}{
	socket.AddressInUse:        {errno: unix.EADDRINUSE},
	socket.AddressNotAvailable: {errno: unix.EADDRNOTAVAIL},
	socket.PermissionDenied:    {errno: unix.EACCES},
	socket.NoCommonCCID:        {errno: unix.EILSEQ},
	socket.Unreachable:         {errno: unix.EHOSTUNREACH},
	socket.Timeout:             {errno: unix.ETIMEDOUT},
	socket.Reset:               {errno: unix.ECONNRESET},
	socket.BadAddress:          {errno: unix.EINVAL},
	socket.BadRequest:          {unix.EINVAL, true},
	socket.EncapUnavailable:    {unix.ENETUNREACH, true},
	socket.Limit:               {unix.ENOBUFS, true},
}

func errnoOf(failure *socket.Error) unix.Errno {
	if code := failure.ResetCode; code != nil {
		if int(*code) < len(resetErrnos) {
			return resetErrnos[*code]
		}
		return unix.ECONNRESET
	}
	if errno, ok := obstacleErrnos[failure.Unreachable]; ok {
		return errno
	}
	if known, ok := codeErrnos[failure.Code]; ok {
		return known.errno
	}
	return unix.ECONNRESET // the daemon has gone, or is of no use
}

// errno is what the program gets for an error. The user gets the words too, if
// the trouble is of a kind that Linux's own DCCP could not have had.
func (t *Table) errno(err error) unix.Errno {
	if err == nil {
		return 0
	}
	if failure, ok := errors.AsType[*socket.Error](err); ok {
		if known, ok := codeErrnos[failure.Code]; failure.ResetCode == nil && (!ok || known.explain) {
			t.warn(failure.Code, "%v", failure)
		}
		return errnoOf(failure)
	}
	if errors.Is(err, seccomp.ErrNoAccess) {
		t.warnOfNoAccess(err)
	}
	errno, ok := errors.AsType[unix.Errno](err)
	if !ok {
		t.warn(socket.Internal, "%v", err)
		return unix.EIO
	}
	return errno
}

func (t *Table) warnOfNoAccess(err error) {
	t.warn(seccomp.ErrNoAccess, "cannot serve a DCCP socket: %v; that takes CAP_SYS_PTRACE if the program has changed its "+
		"user or is not dumpable, or if kernel.yama.ptrace_scope is 2", err)
}

func isShortage(err error) bool {
	return errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) || errors.Is(err, unix.ETOOMANYREFS) ||
		errors.Is(err, &socket.Error{Code: socket.Limit})
}
