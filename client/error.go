package client

import "github.com/dccptun/dccptun/internal/socket"

// Error is a failure with a stable Code (listed in docs/socket.md), a Message
// that names the cause and the cure, and the ResetCode if a DCCP-Reset caused
// it. With errors.Is it matches the variable below that has its code, and the
// like errno, such as syscall.ECONNREFUSED.
type Error = socket.Error

// The failures that programs most often tell apart, for errors.Is.
var (
	ErrNoDaemon       error = socket.Errorf(socket.NoDaemon, "no daemon is running")
	ErrDaemonStopped  error = socket.Errorf(socket.DaemonStopped, "the daemon stopped; start it again and reconnect")
	ErrRefused        error = socket.Errorf(socket.ConnectionRefused, "connection refused")
	ErrBadServiceCode error = socket.Errorf(socket.BadServiceCode, "bad Service Code")
	ErrAddrInUse      error = socket.Errorf(socket.AddressInUse, "address in use")
	ErrTimeout        error = socket.Errorf(socket.Timeout, "the peer did not answer")
	ErrReset          error = socket.Errorf(socket.Reset, "connection reset")
	ErrPeerClosed     error = socket.Errorf(socket.PeerClosed, "the connection has been closed and takes no more datagrams")
	ErrTooLarge       error = socket.Errorf(socket.TooLarge, "datagram too large")
)
