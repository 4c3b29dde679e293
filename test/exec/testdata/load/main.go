// Command load is a Go program that makes Linux's DCCP calls, or for comparison
// gets its descriptor from the daemon.
//
//	load send|sink linux|descriptor ADDRESS COUNT    1400-byte datagrams
//	load calls [ADDRESS]                             nanoseconds for each kind of call
//	load preempted ADDRESS COUNT                     connections, while the runtime sends SIGURG
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/netip"
	"os"
	"runtime"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/socket"
)

func check(err error) {
	if err != nil {
		_, _, line, _ := runtime.Caller(1)
		log.Fatalf("line %d: %v", line, err)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		_, _, line, _ := runtime.Caller(1)
		log.Fatalf("line %d: %v", line, err)
	}
	return value
}

func main() {
	switch args := os.Args[2:]; os.Args[1] {
	case "send":
		send(args[0] == "linux", args[1], must(strconv.Atoi(args[2])))
	case "sink":
		sink(args[0] == "linux", args[1])
	case "calls":
		calls(args)
	case "preempted":
		preempted(args[0], must(strconv.Atoi(args[1])))
	}
}

func sockaddr(address string) unix.Sockaddr {
	a := netip.MustParseAddrPort(address)
	return &unix.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}
}

func dial(address string) int {
	fd := must(unix.Socket(unix.AF_INET, unix.SOCK_DCCP, 0))
	check(unix.Connect(fd, sockaddr(address)))
	return fd
}

func listen(address string) int {
	fd := must(unix.Socket(unix.AF_INET, unix.SOCK_DCCP, 0))
	check(errors.Join(unix.Bind(fd, sockaddr(address)), unix.Listen(fd, 1024)))
	return fd
}

func accept(listener int) int {
	fd, _, err := unix.Accept(listener)
	return must(fd, err)
}

func descriptor(request socket.Request) int {
	request.FD = true
	if encap := os.Getenv("ENCAP"); request.Op == socket.OpConnect {
		request.Encap = []string{encap}
	}
	session := must(socket.Call(context.Background(), "", request, new(socket.ConnReply)))
	return must(unix.Dup(int(session.File.Fd())))
}

func send(linux bool, address string, count int) {
	var fd int
	if linux {
		fd = dial(address)
	} else {
		fd = descriptor(socket.Request{Op: socket.OpConnect, Address: address})
	}
	data := make([]byte, 1400)
	for range count {
		must(unix.Write(fd, data))
	}
}

// sink prints how many datagrams came, and the seconds from the first to the last.
func sink(linux bool, address string) {
	var fd int
	if linux {
		listener := listen(address)
		fmt.Fprintln(os.Stderr, "listening")
		fd = accept(listener)
	} else {
		var reply socket.ListenReply
		defer must(socket.Call(context.Background(), "", socket.Request{Op: socket.OpListen, Address: address}, &reply)).Close()
		fmt.Fprintln(os.Stderr, "listening")
		fd = descriptor(socket.Request{Op: socket.OpAccept, Listener: reply.Listener})
	}
	var first, last time.Time
	count, data := 0, make([]byte, 2000)
	for ; must(unix.Read(fd, data)) > 0; count++ {
		if last = time.Now(); count == 0 {
			first = last
		}
	}
	fmt.Println(count, last.Sub(first).Seconds())
}

func calls(dccp []string) {
	measure := func(name string, call func()) {
		start, count := time.Now(), 0
		for ; time.Since(start) < 100*time.Millisecond; count += 50 {
			for range 50 {
				call()
			}
		}
		fmt.Println(name, time.Since(start).Nanoseconds()/int64(count))
	}
	if len(dccp) > 0 {
		listener := listen(dccp[0])
		measure("dccp-getsockopt", func() { must(unix.GetsockoptInt(listener, unix.SOL_SOCKET, unix.SO_ERROR)) })
		measure("dccp-connection", func() { check(errors.Join(unix.Close(dial(dccp[0])), unix.Close(accept(listener)))) })
	}
	null, data := must(unix.Open(os.DevNull, unix.O_WRONLY, 0)), make([]byte, 4096)
	tcp := must(unix.Socket(unix.AF_INET, unix.SOCK_STREAM, 0))
	measure("getppid", func() { unix.Getppid() })
	measure("write", func() { must(unix.Write(null, data)) })
	measure("tcp-getsockopt", func() { must(unix.GetsockoptInt(tcp, unix.SOL_SOCKET, unix.SO_ERROR)) })
}

// preempted expects no EINTR, since Go's handlers have SA_RESTART.
func preempted(address string, count int) {
	go func() {
		for {
			runtime.GC()
		}
	}()
	listener := listen(address)
	var mu sync.Mutex
	var all sync.WaitGroup
	seen := map[string]bool{}
	const workers = 4
	for worker := range workers {
		all.Go(func() {
			for i := range count / workers {
				fd := dial(address)
				must(unix.Write(fd, fmt.Append(nil, worker, i)))
				check(unix.Close(fd))
			}
		})
		all.Go(func() {
			for range count / workers {
				fd, data := accept(listener), make([]byte, 100)
				n := must(unix.Read(fd, data))
				check(unix.Close(fd))
				mu.Lock()
				seen[string(data[:n])] = true
				mu.Unlock()
			}
		})
	}
	all.Wait()
	fmt.Println(len(seen))
}
