package access

import (
	"net/netip"
	"testing"

	"github.com/dccptun/dccptun/stack/wire"
)

func TestFirstRuleThatMatchesInEveryRespectDecides(t *testing.T) {
	prefix := netip.MustParsePrefix
	var list List
	if !list.Allows(netip.MustParseAddr("192.0.2.9"), 1, 0) {
		t.Error("no rules, yet a Request was denied")
	}
	list.Set([]Rule{
		{From: []netip.Prefix{prefix("192.0.2.9/32"), prefix("fe80::/10")}},
		{Allow: true, From: []netip.Prefix{prefix("192.0.2.0/24")}, Ports: []PortRange{{5000, 5009}}, Services: []wire.ServiceCode{42}},
		{Ports: []PortRange{{1, 5999}}},
	})
	for _, c := range []struct {
		from    string
		port    uint16
		service wire.ServiceCode
		want    bool
	}{
		{"192.0.2.1", 5000, 42, true},
		{"192.0.2.1", 5009, 42, true},
		{"192.0.2.1", 5010, 42, false},
		{"192.0.2.1", 5000, 43, false},
		{"198.51.100.1", 5000, 42, false},
		{"192.0.2.9", 5000, 42, false},
		{"::ffff:192.0.2.9", 6000, 42, false},
		{"fe80::1%eth0", 6000, 42, false},
		{"2001:db8::1", 6000, 42, true},
	} {
		if got := list.Allows(netip.MustParseAddr(c.from), c.port, c.service); got != c.want {
			t.Errorf("%+v: allowed = %v", c, got)
		}
	}
}
