// Package stunserver is a STUN server for tests. It is written from RFC 8489's
// diagrams, and shares no code with the client that it tests.
package stunserver

import (
	"encoding/binary"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
)

// Server answers Binding requests until the test ends.
type Server struct {
	Addr netip.AddrPort
	// Requests counts them.
	Requests atomic.Int64
}

// Start opens a server in the calling thread's network namespace.
func Start(t testing.TB, address netip.AddrPort) *Server {
	t.Helper()
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(address))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	s := &Server{Addr: conn.LocalAddr().(*net.UDPAddr).AddrPort()}
	go s.serve(conn)
	return s
}

func (s *Server) serve(conn *net.UDPConn) {
	request := make([]byte, 1500)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(request)
		if err != nil {
			return
		}
		if n >= 20 && string(request[:2]) == "\x00\x01" && string(request[4:8]) == "\x21\x12\xa4\x42" {
			s.Requests.Add(1)
			_, _ = conn.WriteToUDPAddrPort(success(request[4:20], from), from)
		}
	}
}

// success holds one XOR-MAPPED-ADDRESS, masked by the cookie and transaction ID.
func success(mask []byte, from netip.AddrPort) []byte {
	address := from.Addr().Unmap().AsSlice()
	for i := range address {
		address[i] ^= mask[i]
	}
	size, family := byte(len(address)), byte(1)
	if size == 16 {
		family = 2
	}
	b := append([]byte{0x01, 0x01, 0, 8 + size}, mask...)
	b = append(b, 0x00, 0x20, 0, 4+size, 0, family)
	return append(binary.BigEndian.AppendUint16(b, from.Port()^0x2112), address...)
}
