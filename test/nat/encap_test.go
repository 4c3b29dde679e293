package nat

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/dccptun/dccptun/client"
)

func TestOneListenerServesEveryEncapsulationInBothFamilies(t *testing.T) {
	caller, server, addrs := pair(t)
	listener := server.listen(client.ListenConfig{})
	var want, got []string
	for _, addr := range addrs {
		for _, encap := range encaps {
			conn, accepted := caller.dial(addr, client.Dialer{Encap: encap}), accept(t, listener)
			if converse(t, conn, accepted); accepted.Encap().String() != encap {
				t.Errorf("%s to %v was accepted as %v", encap, addr, accepted.Encap())
			}
			want = append(want, fmt.Sprint(conn.RemoteAddr(), " ", encap, " ", udpPorts[encap]))
		}
	}
	for _, c := range server.status().Connections {
		got = append(got, fmt.Sprint(c.Local, " ", c.Encap, " ", c.LocalUDPPort))
	}
	if slices.Sort(got); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		t.Errorf("status shows %q, want %q", got, want)
	}
}

func TestARestrictedListenerRefusesOtherEncapsulations(t *testing.T) {
	caller, server, _ := pair(t)
	for _, allowed := range encaps {
		listener := server.listen(client.ListenConfig{Encap: allowed})
		for _, encap := range encaps {
			if _, err := caller.tryDial(server.public, client.Dialer{Encap: encap}); errors.Is(err, client.ErrRefused) == (encap == allowed) {
				t.Errorf("%s to a listener for %s: error %v", encap, allowed, err)
			}
		}
		_ = listener.Close()
	}
}

func TestAnICMPErrorEndsAConnectAtOnce(t *testing.T) {
	caller, server, addrs := pair(t)
	server.Sysctl("net.ipv4.icmp_ratelimit", "0")
	server.Sysctl("net.ipv6.icmp.ratelimit", "0")
	server.Nft(`table inet wall { chain input { type filter hook input priority filter; udp dport 7001 reject with icmpx admin-prohibited; }; }`)
	for _, addr := range addrs {
		for _, encap := range encaps[1:] {
			for port, cause := range map[uint16]string{7000: "port", 7001: "prohibit"} {
				_, err := caller.tryDial(addr, client.Dialer{Encap: encap, UDPPort: port})
				if !errors.Is(err, syscall.EHOSTUNREACH) || !strings.Contains(err.Error(), cause) {
					t.Errorf("%s to %v, UDP port %d: got %v", encap, addr, port, err)
				}
			}
		}
	}
}

func TestZeroChecksumsPassAHomeRouterBothWays(t *testing.T) {
	lab := newLab(t)
	server, router := lab.publicHost().run(), lab.homeRouter("")
	router.Nft(`table ip strict { chain forward { type filter hook forward priority raw; meta length > 900 udp checksum != 0 drop; }; }`)
	partial := client.Options{SendCoverage: 1, MinCoverage: 1}
	listener := server.listen(client.ListenConfig{Options: partial})
	converse(t, router.host().run().dial(server.public, client.Dialer{Encap: "nat", Options: partial}), accept(t, listener))
}

func TestAPacketDamagedOutsideItsCoverageIsDelivered(t *testing.T) {
	caller, server, addrs := pair(t)
	// Byte 200 of each long packet lies well past its header and 8 covered bytes.
	caller.Nft(`table netdev noise { chain out { type filter hook egress device eth0 priority 0; meta length > 900 @th,1600,8 set 0x21; }; }`)
	listener := server.listen(client.ListenConfig{Options: client.Options{MinCoverage: 1}})
	sent := strings.Repeat(".", 1000)
	for _, addr := range addrs {
		for _, encap := range []string{"raw", "nat"} {
			conn := caller.dial(addr, client.Dialer{Encap: encap, Options: client.Options{SendCoverage: 3}})
			accepted := accept(t, listener)
			must(conn.Write([]byte(sent)))
			if got := read(t, accepted); strings.Replace(got, "!", ".", 1) != sent || got == sent {
				t.Errorf("%s to %v: got %q, want one byte damaged", encap, addr, got)
			}
		}
	}
	must(caller.dial(addrs[0], client.Dialer{Encap: "raw"}).Write([]byte(sent)))
	server.awaitDrops("bad_checksum", 1)
}
