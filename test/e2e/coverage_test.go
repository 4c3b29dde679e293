package e2e

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/dccptun/dccptun/client"
	"github.com/dccptun/dccptun/stack/wire"
)

// CsCov 3 covers the first eight bytes of a datagram.
const csCov, coveredBytes, coverageCount, coverageSize = 3, 8, 20, 300

func testCoverage(t *testing.T, l *lab) {
	l.run(t, "LinuxTakesDamageOutsideOurCoverage", linuxTakesDamageOutsideOurCoverage, asClient, asServer)
	l.run(t, "WeTakeDamageOutsideLinuxsCoverage", weTakeDamageOutsideLinuxsCoverage, asClient, asServer)
}

// damage has the guest's firewall overwrite byte 200 of each packet that has a
// datagram, as it arrives (prerouting) or leaves (postrouting).
func (c *call) damage(hook string) {
	c.linux.Run(c.t, `nft "table inet damage { chain overwrite { type filter hook %s priority raw;`+
		` meta l4proto 33 meta length > %d @th,1600,8 set 0xff; }; }"`, hook, coverageSize)
	c.t.Cleanup(func() { c.linux.Run(c.t, "nft delete table inet damage") })
}

func (c *call) expectPartialCoverageFrom(sender netip.Addr) {
	c.t.Helper()
	data := c.trace().From(sender).OfType(wire.Data, wire.DataAck)
	if len(data) != coverageCount {
		c.t.Errorf("%d packets with data, want %d", len(data), coverageCount)
	}
	for _, p := range data {
		if !p.Partial || p.Coverage != coveredBytes {
			c.t.Errorf("%v does not have CsCov %d", p, csCov)
		}
	}
}

func linuxTakesDamageOutsideOurCoverage(t *testing.T, c *call) {
	c.damage("prerouting")
	conn, linux := c.open(client.Options{SendCoverage: csCov}, "sink -e -l %d --recv-cscov %d", coverageSize, csCov)
	send(t, conn, coverageCount, coverageSize)
	finish(t, conn)
	linux.Expect("errno=OK received=%d corrupt=%[1]d", coverageCount)
	c.expectPartialCoverageFrom(c.family.us)
}

func weTakeDamageOutsideLinuxsCoverage(t *testing.T, c *call) {
	c.damage("postrouting")
	conn, linux := c.open(client.Options{MinCoverage: csCov}, "send -n %d -l %d --send-cscov %d", coverageCount, coverageSize, csCov)
	k := 0
	readAll(t, conn, func(got []byte) {
		if sent := numbered(k, coverageSize); bytes.Equal(got, sent) || !bytes.HasPrefix(got, sent[:coveredBytes]) {
			t.Errorf("datagram %d should be damaged, past its first %d bytes: %x", k, coveredBytes, got)
		}
		k++
	})
	if k != coverageCount {
		t.Errorf("%d datagrams delivered, want %d", k, coverageCount)
	}
	linux.Expect("errno=OK")
	c.expectPartialCoverageFrom(c.family.linux)
}
