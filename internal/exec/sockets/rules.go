package sockets

import (
	"math"
	"net"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/exec/seccomp"
)

// handlers has the calls that set up or inspect a socket. Each runs with the
// socket's lock. A filter cannot tell what a descriptor is, so they are diverted
// for every descriptor.
var handlers = map[int]func(*sock, *seccomp.Call) error{
	unix.SYS_BIND:        (*sock).bind,
	unix.SYS_LISTEN:      (*sock).listen,
	unix.SYS_ACCEPT:      (*sock).accept,
	unix.SYS_ACCEPT4:     (*sock).accept,
	unix.SYS_CONNECT:     (*sock).connect,
	unix.SYS_SHUTDOWN:    (*sock).shutdown,
	unix.SYS_GETSOCKNAME: (*sock).getsockname,
	unix.SYS_GETPEERNAME: (*sock).getpeername,
	unix.SYS_GETSOCKOPT:  (*sock).getsockopt,
	unix.SYS_SETSOCKOPT:  (*sock).setsockopt,
}

// numberedHandlers has calls that are diverted only for our numbers.
var numberedHandlers = map[int]func(*sock, *seccomp.Call) error{
	unix.SYS_IOCTL: (*sock).nextDatagramSize,
	unix.SYS_DUP:   (*sock).duplicate,
	unix.SYS_FCNTL: (*sock).duplicate,
}

const (
	socketFlags = unix.SOCK_NONBLOCK | unix.SOCK_CLOEXEC

	// What a packet holds beside its datagram.
	overhead4 = 20 + 56
	overhead6 = 40 + 56

	ethernetMTU = 1500
	minimumMTU  = 1280 // IPv6's
)

// Rules returns the calls to divert.
//
// The smallest buffer of a Unix socket takes 4,576 bytes, so Linux cannot give
// EMSGSIZE for us. The filter sees a write's length and descriptor number, and
// diverts those that may be too large for a DCCP socket: only on the numbers that
// we give out, unless checkAllWrites is set.
func Rules(checkAllWrites bool) []seccomp.Rule {
	is := func(arg int, value uint32) seccomp.Test { return seccomp.Test{Arg: arg, Min: value, Max: value} }
	longerThan := func(size int) seccomp.Test { return seccomp.Test{Arg: 2, Min: uint32(size + 1), Max: math.MaxUint32} }
	var rules []seccomp.Rule
	divert := func(call int, tests ...seccomp.Test) { rules = append(rules, seccomp.Rule{Call: call, Tests: tests}) }

	mtu := smallestMTU()
	for _, call := range []int{unix.SYS_WRITE, unix.SYS_SENDTO} {
		if checkAllWrites {
			divert(call, longerThan(minimumMTU-overhead6))
			continue
		}
		divert(call, seccomp.Test{Min: firstNumber4, Max: firstNumber6 - 1}, longerThan(mtu-overhead4))
		divert(call, seccomp.Test{Min: firstNumber6, Max: endOfNumbers - 1}, longerThan(mtu-overhead6))
	}
	if checkAllWrites {
		divert(unix.SYS_WRITEV)
		divert(unix.SYS_SENDMSG)
	}
	for _, family := range []uint32{unix.AF_INET, unix.AF_INET6} {
		divert(unix.SYS_SOCKET, is(0, family), seccomp.Test{Arg: 1, Min: unix.SOCK_DCCP, Max: unix.SOCK_DCCP, Ignore: socketFlags})
	}
	for call := range handlers {
		divert(call)
	}
	ours := seccomp.Test{Min: firstNumber4, Max: endOfNumbers - 1}
	divert(unix.SYS_IOCTL, ours, is(1, unix.SIOCINQ))
	divert(unix.SYS_DUP, ours)
	// A program that asks for a number above the standard streams' has one in mind.
	for _, command := range []uint32{unix.F_DUPFD, unix.F_DUPFD_CLOEXEC} {
		divert(unix.SYS_FCNTL, ours, is(1, command), seccomp.Test{Arg: 2, Max: 3})
	}
	return rules
}

// smallestMTU is that of the interfaces now up, and at most Ethernet's.
func smallestMTU() int {
	mtu := ethernetMTU
	interfaces, _ := net.Interfaces() // without them, Ethernet's is the best guess
	for _, i := range interfaces {
		if i.Flags&net.FlagUp != 0 && i.MTU > overhead6 && i.MTU < mtu {
			if addrs, _ := i.Addrs(); len(addrs) > 0 {
				mtu = i.MTU
			}
		}
	}
	return mtu
}
