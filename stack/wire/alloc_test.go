//go:build !race

package wire

import "testing"

func TestThePacketPathAllocatesNothing(t *testing.T) {
	payload, options, buffer := make([]byte, 1400), make([]byte, 0, 64), make([]byte, 0, 1500)
	allocs := testing.AllocsPerRun(100, func() {
		p := Packet{Type: DataAck, Payload: payload, Partial: true, Coverage: 8}
		p.Options = AppendUintOption(AppendOption(options, OptAckVector0, 1, 2), OptTimestamp, 7, 4)
		nat := p.AppendNAT(buffer)
		var got Packet
		natErr := got.DecodeNAT(nat, true)
		p.Partial = false
		native := p.Append(buffer)
		SetChecksum(native, client6, server6)
		if natErr != nil || got.Decode(native) != nil || !ValidChecksum(native, client6, server6) || got.Decode(native[:20]) == nil {
			t.Fatal("wrong verdict on a packet")
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations a packet", allocs)
	}
}
