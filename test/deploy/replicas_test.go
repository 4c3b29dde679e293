package deploy

import (
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/dccptun/dccptun/internal/testenv"
)

// replicaConfiguration is the one in the Kubernetes manifest.
func replicaConfiguration(t *testing.T) string {
	return between(t, readFile(t, shipped(t, "kubernetes/replicas.yaml")), "dccptun.toml: |\n", "\n---")
}

// startMedia runs a UDP program that answers with who called, and the question.
func startMedia(t *testing.T, ns *testenv.Namespace, address string) {
	var conn net.PacketConn
	ns.Do(func() (err error) {
		conn, err = net.ListenPacket("udp", address)
		return err
	})
	t.Cleanup(func() { _ = conn.Close() })
	go func() {
		for buf := make([]byte, 100); ; {
			n, from, err := conn.ReadFrom(buf)
			if err != nil {
				return
			}
			_, _ = conn.WriteTo(fmt.Appendf(nil, "%s %s", from, buf[:n]), from)
		}
	}()
}

// caller repeats a question until the media program answers, and returns the
// address and port from which a replica passed it on.
func caller(t *testing.T, conn net.Conn, question string) (address string) {
	t.Helper()
	buf := make([]byte, 100)
	testenv.Eventually(t, "an answer to "+question, func() bool {
		_, _ = conn.Write([]byte(question))
		_ = conn.SetReadDeadline(time.Now().Add(50 * time.Millisecond))
		for {
			n, err := conn.Read(buf)
			var answered bool
			if address, answered = strings.CutSuffix(string(buf[:n]), " "+question); answered || err != nil {
				return answered
			}
		}
	})
	return address
}

// replicaTakesOver has a client on each of two replicas, behind one address.
// Killing a replica must move its client, and leave the other's connection be.
func replicaTakesOver(t *testing.T, e *engine) {
	const service, media = "198.51.100.1", "203.0.113.1"
	balancer := testenv.NewNamespace(t)
	balancer.Forward()
	balancer.Up("lo", media+"/32")
	startMedia(t, balancer, media+":5004")
	join := func(n int) *testenv.Namespace {
		ns := testenv.NewNamespace(t)
		testenv.Veth(testenv.End{In: balancer, Device: fmt.Sprint("eth", n), Addrs: []string{fmt.Sprintf("10.0.%d.1/24", n)}},
			testenv.End{In: ns, Device: "eth0", Addrs: []string{fmt.Sprintf("10.0.%d.2/24", n)}})
		ns.IP("route add default via 10.0.%d.1", n)
		return ns
	}
	balance := func(targets string) {
		balancer.Nft(fmt.Sprintf(`flush ruleset; table ip balancer { chain in { type nat hook prerouting priority dstnat;
			ip daddr %s udp dport 6511 dnat to %s; }; }`, service, targets))
	}
	balance("numgen inc mod 2 map { 0 : 10.0.1.2, 1 : 10.0.2.2 }")

	var replicas []*container
	var clients []net.Conn
	for n := 1; n <= 2; n++ {
		flags := append([]string{"--add-host", "media:" + media}, unprivileged...)
		replicas = append(replicas, e.gateway(t, join(n), replicaConfiguration(t), flags...))
	}
	var before []string
	for n := 1; n <= 2; n++ {
		ns := join(10 + n)
		// The first client is to give up on its replica soon, and the second never.
		e.gateway(t, ns, fmt.Sprintf("no_tun = true\n[[forward]]\nfrom = 'udp:6004'\nto = 'dccp:%s:5004'\nservice = 'RTPV'\ntimeout = %d",
			service, []int{3, 600}[n-1]), unprivileged...)
		ns.Do(func() error {
			conn, err := net.Dial("udp", "127.0.0.1:6004")
			if err == nil {
				clients = append(clients, conn)
				t.Cleanup(func() { _ = conn.Close() })
			}
			return err
		})
		before = append(before, caller(t, clients[n-1], "first"))
		mustMatch(t, before[n-1], fmt.Sprintf(`^10\.0\.%d\.2:`, n))
	}

	// The worst case: the balancer keeps old flows on the dead replica, and no ICMP
	// tells of its death.
	balance("10.0.2.2")
	replicas[0].ns.Nft("table ip dead { chain out { type filter hook output priority 0; ip protocol icmp drop; }; }")
	replicas[0].podman("kill").Output()
	replicas[0].Wait()
	mustMatch(t, caller(t, clients[0], "second"), `^10\.0\.2\.2:`)
	if after := caller(t, clients[1], "second"); after != before[1] {
		t.Errorf("the other client's connection changed from %s to %s", before[1], after)
	}
}
