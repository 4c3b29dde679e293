package nat

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/dccptun/dccptun/client"
	"github.com/dccptun/dccptun/internal/testenv"
)

// The three cases of RFC 5596 §1.2.

func TestAClientBehindANATReachesAPublicServer(t *testing.T) {
	forEach(t, encaps, func(t *testing.T, encap string) {
		lab := newLab(t)
		server, caller := lab.publicHost().run(), lab.routerFor(encap).host().run()
		listener := server.listen(client.ListenConfig{})
		conn, accepted := caller.dial(server.public, client.Dialer{Encap: encap}), accept(t, listener)
		converse(t, conn, accepted)
		mustContain(t, accepted.RemoteAddr().String(), caller.public.String()+":")
	})
}

func TestAServerBehindANATIsReachedOnceItInvites(t *testing.T) {
	forEach(t, encaps, func(t *testing.T, encap string) {
		lab := newLab(t)
		meetByInvitation(t, encap, lab.routerFor(encap).host().run(), lab.publicHost().run())
	})
}

func TestTwoHostsBehindNATsMeetOnceTheServerInvites(t *testing.T) {
	forEach(t, encaps, func(t *testing.T, encap string) {
		lab := newLab(t)
		meetByInvitation(t, encap, lab.routerFor(encap).host().run(), lab.routerFor(encap).host().run())
	})
}

func meetByInvitation(t *testing.T, encap string, server, caller *host) {
	config := client.ListenConfig{Encap: encap, From: netip.AddrPortFrom(caller.public, clientPort).String(), NoInvitation: true}
	dialer := client.Dialer{Encap: encap, Bind: fmt.Sprint(":", clientPort), Timeout: 500 * time.Millisecond}
	if encap != "raw" {
		config.UDPPort, dialer.LocalUDPPort = 30000, 30000
	}
	silent := server.listen(config)
	if _, err := caller.tryDial(server.public, dialer); !errors.Is(err, client.ErrTimeout) {
		t.Fatalf("without an invitation: got %v, want a timeout", err)
	}
	_ = silent.Close()

	config.NoInvitation, dialer.Timeout = false, 0
	listener := server.listen(config)
	converse(t, caller.dial(server.public, dialer), accept(t, listener))
}

func TestTwoClientsWithOneDCCPPortBehindOneNATAreKeptApart(t *testing.T) {
	forEach(t, encaps, func(t *testing.T, encap string) {
		lab := newLab(t)
		server, router := lab.publicHost().run(), lab.routerFor(encap)
		listener := server.listen(client.ListenConfig{})
		dialer := client.Dialer{Encap: encap, Bind: fmt.Sprint(":", clientPort), LocalUDPPort: udpPorts[encap]}
		var conns, accepted [2]*client.Conn
		for i := range conns {
			conns[i], accepted[i] = router.host().run().dial(server.public, dialer), accept(t, listener)
		}
		if same := accepted[0].RemoteAddr().String() == accepted[1].RemoteAddr().String(); same != (encap != "raw") {
			t.Errorf("the server sees %v and %v", accepted[0].RemoteAddr(), accepted[1].RemoteAddr())
		}
		for i := range conns {
			must(conns[i].Write(fmt.Append(nil, "from ", i)))
			must(accepted[i].Write(fmt.Append(nil, "to ", i)))
		}
		for i := range conns {
			expect(t, accepted[i], fmt.Sprint("from ", i))
			expect(t, conns[i], fmt.Sprint("to ", i))
		}
	})
}

func TestKeepAlivesHoldAMappingThatWouldExpire(t *testing.T) {
	forEach(t, encaps[1:], func(t *testing.T, encap string) {
		lab := newLab(t)
		server, router := lab.publicHost().run(), lab.homeRouter("")
		router.Sysctl("net.netfilter.nf_conntrack_udp_timeout", "2")
		router.Sysctl("net.netfilter.nf_conntrack_udp_timeout_stream", "2")
		router.Nft(`table ip watch { chain input { type filter hook input priority raw; iifname "wan" meta l4proto udp counter; }; }`)
		caller, listener := router.host().run(), server.listen(client.ListenConfig{})
		caller.dial(server.public, client.Dialer{Encap: encap})
		idle := accept(t, listener)
		conn := caller.dial(server.public, client.Dialer{Encap: encap, Options: client.Options{KeepAlive: 250 * time.Millisecond}})
		kept := accept(t, listener)
		for range 14 {
			expect(t, kept, "")
		}
		must(kept.Write([]byte("still there")))
		expect(t, conn, "still there")

		must(idle.Write([]byte("too late")))
		testenv.Eventually(t, "the idle connection's packet to find no mapping", func() bool {
			return !strings.Contains(router.Run("nft", "list table ip watch"), "packets 0 ")
		})
	})
}

func TestAutoFallsBackToUDPWhereProtocol33IsDropped(t *testing.T) {
	lab := newLab(t)
	server, outside, inside := lab.publicHost().run(), lab.publicHost().run(), lab.homeRouter("").host().run()
	listener := server.listen(client.ListenConfig{})
	conn, accepted := inside.dial(server.public, client.Dialer{Encap: "auto"}), accept(t, listener)
	if converse(t, conn, accepted); conn.Encap().String() != "udp" {
		t.Errorf("through the NAT, auto chose %v", conn.Encap())
	}
	server.Nft(`table ip block { chain input { type filter hook input priority filter; meta l4proto udp drop; }; }`)
	if got := outside.dial(server.public, client.Dialer{Encap: "auto"}).Encap(); got.String() != "raw" {
		t.Errorf("with UDP dropped, auto chose %v", got)
	}
	_, err := inside.tryDial(server.public, client.Dialer{Encap: "raw", Timeout: 500 * time.Millisecond})
	mustContain(t, fmt.Sprint(err), "no answer", "--encap udp")
}
