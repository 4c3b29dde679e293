package capture

import (
	"net/netip"
	"testing"

	"github.com/dccptun/dccptun/stack/wire"
)

type objections struct {
	testing.TB
	count int
}

func (o *objections) Errorf(string, ...any) { o.count++ }

func TestTsharkObjectsToBadChecksumsAndBadOptions(t *testing.T) {
	for name, c := range map[string]struct {
		options []byte
		damage  byte
		want    int
	}{
		"sound":             {nil, 0, 0},
		"bad checksum":      {nil, 1, 1},
		"bad option length": {[]byte{byte(wire.OptTimestamp), 1}, 0, 1},
	} {
		p := Packet{Src: netip.MustParseAddr("192.0.2.1"), Dst: netip.MustParseAddr("192.0.2.2")}
		p.Bytes = (&wire.Packet{Type: wire.Ack, Options: c.options}).Append(nil)
		wire.SetChecksum(p.Bytes, p.Src, p.Dst)
		p.Bytes[6] ^= c.damage
		verdict := &objections{TB: t}
		Packets{p}.MustSatisfyTshark(verdict)
		if verdict.count != c.want {
			t.Errorf("%s: %d objections, want %d", name, verdict.count, c.want)
		}
	}
}
