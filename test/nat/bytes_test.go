package nat

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/dccptun/dccptun/client"
	"github.com/dccptun/dccptun/internal/testenv"
)

// These tests play the peer by hand, from the UDP header up, with bytes worked
// out from the diagrams of RFC 6773 §3 and the DCCP-NAT draft's §3.

const handPort = 30000

// hand is a peer that writes and reads whole UDP packets.
type hand struct {
	t             *testing.T
	raw           *net.IPConn
	local, remote netip.AddrPort
}

func newHand(on *host, to netip.Addr, port uint16) *hand {
	h := &hand{t: on.t, remote: netip.AddrPortFrom(to, port)}
	on.Do(func() error {
		// An ordinary socket has the port, or the kernel would call it unreachable.
		owner := must(net.DialUDP("udp", &net.UDPAddr{Port: handPort}, net.UDPAddrFromAddrPort(netip.AddrPortFrom(to, 9))))
		h.local = owner.LocalAddr().(*net.UDPAddr).AddrPort()
		_ = owner.Close()
		owner = must(net.ListenUDP("udp", net.UDPAddrFromAddrPort(h.local)))
		network := map[bool]string{true: "ip4:17", false: "ip6:17"}[to.Is4()]
		h.raw = must(net.ListenIP(network, &net.IPAddr{IP: h.local.Addr().AsSlice()}))
		h.t.Cleanup(func() { _, _ = owner.Close(), h.raw.Close() })
		return h.raw.SetDeadline(time.Now().Add(testenv.Patience))
	})
	return h
}

func unhex(text string) []byte { return must(hex.DecodeString(strings.ReplaceAll(text, " ", ""))) }

// checksum is that of RFC 1071.
func checksum(b []byte) uint16 {
	sum := 0
	for i, c := range b {
		sum += int(c) << (8 - i%2*8)
	}
	return ^uint16((sum-1)%0xffff + 1)
}

// What a UDP checksum is to be.
const (
	right = iota
	zero
	wrong
)

func (h *hand) send(sum int, payload string) {
	packet := unhex(fmt.Sprintf("%04x %04x %04x 0000 %s", handPort, h.remote.Port(), 8+len(unhex(payload)), payload))
	pseudo := unhex(fmt.Sprintf("%x %x 0011 %04x", h.local.Addr().AsSlice(), h.remote.Addr().AsSlice(), len(packet)))
	field := checksum(append(pseudo, packet...))
	if sum == wrong {
		field ^= 0x0100
	}
	if field == 0 {
		field = 0xffff
	}
	if sum != zero {
		binary.BigEndian.PutUint16(packet[6:], field)
	}
	must(h.raw.WriteToIP(packet, &net.IPAddr{IP: h.remote.Addr().AsSlice()}))
}

// expect waits for a packet whose payload, in hex, matches a pattern, and checks
// its UDP header. It returns the payload and the pattern's groups.
func (h *hand) expect(sum int, pattern string) []string {
	h.t.Helper()
	want := regexp.MustCompile("^" + strings.ReplaceAll(pattern, " ", "") + "$")
	var others []string
	for buffer := make([]byte, 2048); ; {
		n, _, err := h.raw.ReadFrom(buffer)
		if err != nil {
			h.t.Fatalf("no packet like %s: %v; got %s", pattern, err, others)
		}
		packet := hex.EncodeToString(buffer[:n])
		groups := want.FindStringSubmatch(packet[16:])
		if groups == nil {
			others = append(others, packet[16:])
			continue
		}
		if h.remote.Port() == 0 {
			h.remote = netip.AddrPortFrom(h.remote.Addr(), binary.BigEndian.Uint16(buffer))
		}
		if header := fmt.Sprintf("%04x%04x%04x", h.remote.Port(), handPort, n); packet[:12] != header || (packet[12:16] == "0000") != (sum == zero) {
			h.t.Fatalf("the UDP header is %s, want %s and a checksum that is zero: %v", packet[:16], header, sum == zero)
		}
		return groups
	}
}

// Parts that both encapsulations share.
const (
	toServer, toClient = "9c40 1389", "1389 9c40" // DCCP ports 40000 and 5001
	fdpz               = "6664707a"
	anySeq             = ".{12}"
	options            = "(?:.{8})*"
	// Change L and Change R of Send Ack Vector, which CCID 2 needs.
	ackVectors = "20040601 22040601"
)

// headerLen checks Data Offset against what follows the header.
func headerLen(t *testing.T, packet string, payloadLen int) {
	t.Helper()
	if b := unhex(packet); int(b[4])*4 != len(b)-payloadLen {
		t.Errorf("Data Offset is %d in %s, with %d bytes of data", b[4], packet, payloadLen)
	}
}

func inBothFamilies(t *testing.T, test func(peer, daemon *host, addr netip.Addr)) {
	t.Parallel()
	for i, name := range []string{"IPv4", "IPv6"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := testenv.Pair(t)
			daemon := &host{Namespace: b.Namespace, t: t}
			daemon.socket = b.Daemon("--no-tun", "--udp", "6511", "--nat", "6512").Socket
			test(&host{Namespace: a.Namespace, t: t}, daemon, []netip.Addr{b.V4, b.V6}[i])
		})
	}
}

func TestRFC6773ByteForByte(t *testing.T) {
	inBothFamilies(t, func(peer, daemon *host, addr netip.Addr) {
		t, h, listener := peer.t, newHand(peer, addr, 6511), daemon.listen(client.ListenConfig{})
		// The second connection shares the first one's UDP ports (§3.8).
		for _, port := range []string{"9c40", "9c41"} {
			toServer, toClient := port+"1389", "1389"+port
			// The DCCP checksum is ignored on receipt, and sent as zero (§3.3).
			h.send(right, toServer+"07 00 dead 01 00 000000000100"+fdpz+ackVectors)
			response := h.expect(right, toClient+".. 00 0000 03 00 ("+anySeq+") 0000 000000000100"+fdpz+options)
			headerLen(t, response[0], 0)
			h.send(right, toServer+"06 00 beef 09 00 000000000101 0000"+response[1]+"68656c6c6f")
			conn := accept(t, listener)
			expect(t, conn, "hello")
			must(conn.Write([]byte("world")))
			headerLen(t, h.expect(right, toClient+".. 00 0000 (?:05|09) 00"+anySeq+options+"776f726c64")[0], 5)
		}
	})
}

func TestDCCPNATByteForByte(t *testing.T) {
	inBothFamilies(t, func(peer, daemon *host, addr netip.Addr) {
		t, h, listener := peer.t, newHand(peer, addr, 6512), daemon.listen(client.ListenConfig{})
		h.send(right, toServer+"06 00 000000000100"+fdpz+ackVectors)
		response := h.expect(right, toClient+".. 01 ("+anySeq+") 0000 000000000100"+fdpz+options)
		headerLen(t, response[0], 0)
		h.send(right, toServer+"05 04 000000000101 0000"+response[1]+"68656c6c6f")
		conn := accept(t, listener)
		expect(t, conn, "hello")
		h.send(right, toServer+"03 02 000000000102") // the shortest packet: empty Data
		expect(t, conn, "")
		must(conn.Write([]byte("world")))
		data := h.expect(right, toClient+".. (?:02|04) ("+anySeq+")"+options+"776f726c64")
		headerLen(t, data[0], 5)
		h.send(right, toServer+"05 06 000000000103 0000"+data[1])
		h.expect(right, toClient+".. 07"+anySeq+"0000 000000000103 01 000000"+options)
	})
}

// withPChecksum fills in the "????" of a header, for so many bytes of data (§3.3).
func withPChecksum(header, data string, covered int) string {
	summed := append(unhex(strings.Replace(header, "????", "0000", 1)), data[:covered]...)
	return strings.Replace(header, "????", fmt.Sprintf("%04x", checksum(summed)), 1) + hex.EncodeToString([]byte(data))
}

func TestThePartialChecksumExtensionHeaderWorksInBothDirections(t *testing.T) {
	inBothFamilies(t, func(peer, daemon *host, addr netip.Addr) {
		t, h := peer.t, newHand(peer, addr, 6512)
		listener := daemon.listen(client.ListenConfig{Options: client.Options{SendCoverage: 3, MinCoverage: 2}})
		// Change R asks the server for Minimum Checksum Coverage 2, and Change L offers our 3.
		h.send(right, toServer+"08 00 000000000100"+fdpz+ackVectors+"22040802 20040803")
		iss := h.expect(right, toClient+".. 01 ("+anySeq+").*")[1]
		// Confirm L settles our 3, should the server have asked rather than agreed.
		h.send(right, toServer+"07 03 000000000101 0000"+iss+"2105080303 000000")
		conn := accept(t, listener)

		h.send(zero, withPChecksum(toServer+"06 04 000000000102 0005 ???? 0000"+iss, "odd coverage", 5))
		expect(t, conn, "odd coverage")
		// Feature value 2 asks for (2-1)*4 bytes (§3.4).
		h.send(zero, withPChecksum(toServer+"04 02 000000000103 0003 ????", "too little", 3))
		h.send(zero, withPChecksum(toServer+"04 02 000000000104 0004 ????", "just enough", 4))
		expect(t, conn, "just enough")
		// Data Dropped has Drop Code 0 for the packet that had too little.
		h.expect(right, toClient+".. 03"+anySeq+"0000 00000000010(?:3 (?:..)* 2803 80|4 (?:..)* 2804 0080) .*")
		h.send(zero, strings.Replace(withPChecksum(toServer+"04 02 000000000105 0004 ????", "damaged", 4), "64616d", "64616e", 1))
		daemon.awaitDrops("bad_checksum", 1)
		h.send(zero, withPChecksum(toServer+"04 02 000000000106 0006 ????", "short", 5))
		daemon.awaitDrops("bad_checksum_coverage", 1)

		must(conn.Write([]byte("8 coverd, not this")))
		data := unhex(h.expect(zero, toClient+".. (?:02|04)"+anySeq+"0008 ...."+options+hex.EncodeToString([]byte("8 coverd, not this")))[0])
		if covered := data[:int(data[4])*4+8]; checksum(covered) != 0 || !strings.HasSuffix(string(covered), "8 coverd") {
			t.Errorf("PChecksum does not hold for the header and 8 bytes of %x", data)
		}
		// Coverage may not exceed the data, so a shorter datagram has UDP's checksum.
		must(conn.Write([]byte("7 bytes")))
		h.expect(right, toClient+"03 02"+anySeq+hex.EncodeToString([]byte("7 bytes")))
	})
}

func TestDCCPNATSendsNoShortNumbersAndNoUnwantedExtensionHeader(t *testing.T) {
	inBothFamilies(t, func(peer, daemon *host, addr netip.Addr) {
		t, h := peer.t, newHand(peer, addr, 6512)
		listener := daemon.listen(client.ListenConfig{Options: client.Options{SendCoverage: 1, ShortSeqnos: true}})
		// Change R of Allow Short Seqnos gets Confirm L of 0. Our Minimum Checksum Coverage stays 0.
		h.send(right, toServer+"07 00 000000000100"+fdpz+ackVectors+"22040201")
		iss := h.expect(right, toClient+".. 01 ("+anySeq+") (?:..)* 2105020000 .*")[1]
		h.send(right, toServer+"06 03 000000000101 0000"+iss+"210308 00")
		must(accept(t, listener).Write([]byte("whole")))
		headerLen(t, h.expect(right, toClient+".. (?:02|04)"+anySeq+options+hex.EncodeToString([]byte("whole")))[0], 5)
	})
}

// The kernel checks UDP Length, and trims the packet to it.
func TestAUDPLengthBeyondThePacketOrWithinTheHeaderIsDropped(t *testing.T) {
	inBothFamilies(t, func(peer, daemon *host, addr netip.Addr) {
		daemon.listen(client.ListenConfig{})
		h, request := newHand(peer, addr, 6512), withPChecksum(toServer+"05 00 000000000100 0000 ????"+fdpz, "", 0)
		for _, length := range []int{29, 27} {
			packet := unhex(fmt.Sprintf("%04x %04x %04x 0000 %s", handPort, h.remote.Port(), length, request))
			must(h.raw.WriteToIP(packet, &net.IPAddr{IP: addr.AsSlice()}))
		}
		testenv.Eventually(peer.t, "a drop", func() bool { return len(daemon.status().Stats.Drops) > 0 })
		if out := daemon.status().Stats.PacketsOut; out != 0 {
			peer.t.Fatalf("the daemon answered with %d packets", out)
		}
		h.send(zero, request)
		h.expect(right, toClient+".. 01 .*")
	})
}

func TestAListenIsSentInEachUDPEncapsulation(t *testing.T) {
	inBothFamilies(t, func(peer, daemon *host, addr netip.Addr) {
		h := newHand(peer, addr, 0)
		for encap, listen := range map[string]string{"udp": "05 00 0000 15 00 000000000000", "nat": "04 0a 000000000000"} {
			h.remote = netip.AddrPortFrom(addr, udpPorts[encap])
			listener := daemon.listen(client.ListenConfig{Encap: encap, From: netip.AddrPortFrom(h.local.Addr(), clientPort).String(), UDPPort: handPort})
			for range 3 {
				h.expect(right, toClient+listen+fdpz)
			}
			_ = listener.Close()
		}
	})
}

func TestReset12EndsAConnectAndTheNextUsesAnotherUDPPort(t *testing.T) {
	inBothFamilies(t, func(peer, daemon *host, addr netip.Addr) {
		h, ports := newHand(peer, addr, 0), map[uint16]bool{}
		for range 3 {
			failure := make(chan error, 1)
			go func() {
				_, err := daemon.tryDial(h.local.Addr(), client.Dialer{Encap: "udp", UDPPort: handPort})
				failure <- err
			}()
			h.remote = netip.AddrPortFrom(addr, 0)
			request := h.expect(right, "(....) 1389 .. 00 0000 01 00 ("+anySeq+")"+fdpz+options)
			h.send(right, "1389"+request[1]+"07 00 0000 0f 00 000000000000 0000"+request[2]+"0c 000000")
			err := <-failure
			if reset, ok := errors.AsType[*client.Error](err); !ok || reset.ResetCode == nil || *reset.ResetCode != 12 {
				peer.t.Fatalf("got %v", err)
			}
			mustContain(peer.t, err.Error(), "Encapsulated Port Reuse")
			ports[h.remote.Port()] = true
		}
		if len(ports) == 1 {
			peer.t.Errorf("every connection came from UDP port %v", ports)
		}
	})
}

func TestBadPacketsAreDroppedAndCounted(t *testing.T) {
	const udpRequest, natRequest = toServer + "05 00 0000 01 00 000000000100" + fdpz, toServer + "04 00 000000000100" + fdpz
	inBothFamilies(t, func(peer, daemon *host, addr netip.Addr) {
		daemon.listen(client.ListenConfig{})
		h, counts := newHand(peer, addr, 0), map[string]uint64{}
		for _, c := range []struct {
			port            uint16
			sum             int
			payload, reason string
		}{
			{6511, right, toServer + "03 00 0000 04 0000", "truncated"},
			{6512, right, toServer + "03 02 0000000001", "truncated"},
			{6512, zero, toServer + "04 02 000000000100 0000 00", "truncated"},
			{6511, zero, udpRequest, "udp_zero_checksum"},
			{6511, right, toServer + "06 00 0000 01 00 000000000100" + fdpz, "bad_data_offset"},
			{6512, right, toServer + "05 00 000000000100" + fdpz, "bad_data_offset"},
			{6512, zero, natRequest, "bad_data_offset"}, // no room for the extension header
			{6512, right, toServer + "04 0b 000000000100" + fdpz, "reserved_type"},
			{6511, right, natRequest, "short_sequence_number"},
		} {
			h.remote = netip.AddrPortFrom(addr, c.port)
			h.send(c.sum, c.payload)
			counts[c.reason]++
			daemon.awaitDrops(c.reason, counts[c.reason])
		}
		// The kernel finds a wrong checksum, and its count comes with the next packet.
		for port, request := range map[uint16]string{6511: udpRequest, 6512: natRequest} {
			h.remote = netip.AddrPortFrom(addr, port)
			h.send(wrong, request+strings.Repeat("00", 100))
			h.send(right, "")
		}
		daemon.awaitDrops("udp_overflow_or_bad_checksum", 2)
		// Short ones it finds before it looks for a socket, and counts for the host.
		h.send(wrong, udpRequest)
		counted := regexp.MustCompile(`Udp6?InCsumErrors +3 `)
		testenv.Eventually(peer.t, "the host's count", func() bool { return counted.MatchString(daemon.Run("nstat", "-as")) })
		if out := daemon.status().Stats.PacketsOut; out != 0 {
			peer.t.Errorf("the daemon answered with %d packets", out)
		}
	})
}
