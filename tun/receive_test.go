package tun

import (
	"bytes"
	"maps"
	"net/netip"
	"slices"
	"testing"

	"github.com/dccptun/dccptun/stack"
)

// wellFormed are packets from the peer that all carry payload(24).
func wellFormed() map[string][][]byte {
	data := payload(24)
	behindOptions := append(options6(33), data...)
	return map[string][][]byte{
		"IPv4":               {ip(peer4, our4, 33, data)},
		"IPv4 with padding":  {append(ip(peer4, our4, 33, data), 0, 0)},
		"IPv4 with options":  {ipv4{src: peer4, dst: our4, protocol: 33, options: unhex("01 07 07 04 00000000 00 ffffff")}.around(data)},
		"IPv4 fragments":     {piece(our4, 1, data, 16, 24), piece(our4, 1, data, 0, 8), piece(our4, 1, data, 8, 16)},
		"IPv6":               {ip(peer6, our6, 33, data)},
		"IPv6 with padding":  {append(ip(peer6, our6, 33, data), 0, 0)},
		"IPv6 with a chain":  {ip(peer6, our6, 0, options6(60), options6(43), routing6(60, 0), options6(33), data)},
		"IPv6 with 8":        {ip(peer6, our6, 60, bytes.Repeat(options6(60), 7), options6(33), data)},
		"IPv6 long options":  {ip(peer6, our6, 60, unhex("21 01 00 1e 0b 0000000000000000000000"), data)},
		"IPv6 atomic":        {ip(peer6, our6, 44, fragment6(33, 2, 0, false), data)},
		"IPv6 fragments":     {piece(our6, 3, data, 8, 24), piece(our6, 3, data, 0, 8)},
		"IPv6 options first": {ip(peer6, our6, 0, options6(44), fragment6(33, 4, 0, true), data[:8]), ip(peer6, our6, 0, options6(44), fragment6(33, 4, 8, false), data[8:])},
		"IPv6 options cut":   {ip(peer6, our6, 44, fragment6(60, 5, 16, false), behindOptions[16:]), ip(peer6, our6, 44, fragment6(60, 5, 0, true), behindOptions[:16])},
	}
}

func TestDCCPIsFoundBehindOptionsHeadersAndFragments(t *testing.T) {
	for name, packets := range wellFormed() {
		got := received(packets...)
		if len(got.packets) != 1 || len(got.drops) != 0 {
			t.Errorf("%s: %d packets, drops %v", name, len(got.packets), got.drops)
			continue
		}
		p := <-got.packets
		if !bytes.Equal(p.Data, payload(24)) || p.Path != pathOf(our4, peer4) && p.Path != pathOf(our6, peer6) {
			t.Errorf("%s: %v, % x", name, p.Path, p.Data)
		}
	}
}

// headerVectors were worked out from RFC 791 §3.1 and RFC 8200 §3.
var headerVectors = []struct {
	from, to netip.Addr
	bytes    string
}{
	{peer4, our4, "45ba 0018 0000 4000 4021 b607 c0000201 c0000202 00010203"},
	{peer6, our6, "6ba00000 0004 21 40 20010db8000000000000000000000001 20010db8000000000000000000000002 00010203"},
}

func TestTrafficClassIsRead(t *testing.T) {
	for _, v := range headerVectors {
		got := received(unhex(v.bytes))
		if len(got.packets) != 1 {
			t.Fatalf("%s: drops %v", v.bytes, got.drops)
		}
		if p := <-got.packets; p.TrafficClass != 0xba {
			t.Errorf("%s: class %#x", v.bytes, p.TrafficClass)
		}
	}
}

type badPacket struct {
	name   string
	packet []byte
	want   drop
}

func badPackets() []badPacket {
	data := payload(24)
	withOptions := func(options string) []byte {
		return ipv4{src: peer4, dst: our4, protocol: 33, options: unhex(options)}.around(data)
	}
	sent4, sent6 := ip(our4, peer4, 33, data), ip(our6, peer6, 33, data)
	return []badPacket{
		{"empty", nil, dropMalformed},
		{"version 5", append([]byte{0x55}, sent4[1:]...), dropMalformed},
		{"header of 16 bytes", spoil(ip(peer4, our4, 33, data), 0), dropMalformed},
		{"IPv4 cut short", ip(peer4, our4, 33, data)[:43], dropMalformed},
		{"IPv6 cut short", ip(peer6, our6, 33, data)[:63], dropMalformed},
		{"header checksum", spoil(ip(peer4, our4, 33, data), 8), dropChecksum},
		{"option of length 0", withOptions("07 00 0000"), dropMalformed},
		{"option beyond the header", withOptions("07 05 0000"), dropMalformed},
		{"option without length", withOptions("010101 07"), dropMalformed},
		{"source route", withOptions("83 03 04 00"), dropOption},
		{"segments left", ip(peer6, our6, 43, routing6(33, 1), data), dropOption},
		{"option to be understood", ip(peer6, our6, 60, unhex("21 00 5e 04 00000000"), data), dropOption},
		{"option beyond its header", ip(peer6, our6, 60, unhex("21 00 01 05 00000000"), data), dropMalformed},
		{"header beyond the packet", ip(peer6, our6, 60, unhex("21 ff 01 04 00000000"), data), dropMalformed},
		{"late Hop-by-Hop", ip(peer6, our6, 60, options6(0), options6(33), data), dropMalformed},
		{"mapped source", ip(addr("::ffff:192.0.2.1"), our6, 33, data), dropMalformed},
		{"mapped destination", ip(peer6, addr("::ffff:192.0.2.2"), 33, data), dropMalformed},
		{"for another host", ip(peer4, router4, 33, data), dropNotOurs},
		{"to broadcast", ip(peer4, fakeBroadcast, 33, data), dropNotOurs},
		{"to multicast", ip(peer6, addr("ff02::1"), 33, data), dropNotOurs},
		{"from broadcast", ip(fakeBroadcast, our4, 33, data), dropNotUnicast},
		{"from multicast", ip(addr("ff02::1"), our6, 33, data), dropNotUnicast},
		{"UDP", ip(peer4, our4, 17, data), dropNotDCCP},
		{"UDP fragment", ip(peer6, our6, 44, fragment6(17, 1, 0, true), data), dropNotDCCP},
		{"ICMP of the other version", ip(peer4, our4, 58, data), dropNotDCCP},
		{"ragged fragment", piece(our4, 1, data, 0, 9), dropFragmentInvalid},
		{"empty fragment", piece(our6, 1, data, 8, 8), dropFragmentInvalid},
		{"fragment beyond 65535", ip(peer6, our6, 44, fragment6(33, 1, 65528, false), data), dropFragmentInvalid},
		{"IPv4 fragment beyond 65535", piece(our4, 1, payload(65516), 65504, 65516), dropFragmentInvalid},

		{"short ICMP", ip(router4, our4, 1, data[:7]), dropICMPMalformed},
		{"ICMP checksum", spoil(icmp(router4, our4, 3, 1, 0, sent4), 60), dropICMPChecksum},
		{"ICMPv6 checksum", spoil(icmp(router6, our6, 1, 0, 0, sent6), 23), dropICMPChecksum},
		{"echo request", icmp(peer4, our4, 8, 0, 0, sent4), dropICMPUnrelated},
		{"redirect", icmp(router4, our4, 5, 1, 0, sent4), dropICMPUnrelated},
		{"reassembly timeout", icmp(peer6, our6, 3, 1, 0, sent6), dropICMPUnrelated},
		{"quote of 7 bytes", icmp(router4, our4, 3, 1, 0, sent4[:27]), dropICMPMalformed},
		{"quote within the header", icmp(router6, our6, 1, 0, 0, sent6[:39]), dropICMPMalformed},
		{"quoted header too long", icmp(router4, our4, 3, 1, 0, append([]byte{0x4f}, sent4[1:]...)), dropICMPMalformed},
		{"quote of UDP", icmp(router4, our4, 3, 1, 0, ip(our4, peer4, 17, data)), dropICMPUnrelated},
		{"quote of another host", icmp(router6, our6, 1, 0, 0, ip(router6, peer6, 33, data)), dropICMPUnrelated},
		{"quote to broadcast", icmp(router4, our4, 3, 1, 0, ip(our4, fakeBroadcast, 33, data)), dropICMPUnrelated},
		{"quote of a later fragment", icmp(router4, our4, 3, 1, 0, ipv4{src: our4, dst: peer4, protocol: 33, fragment: 1}.around(data)), dropICMPUnrelated},
		{"MTU of 67", icmp(router4, our4, 3, 4, 67, sent4), dropICMPMalformed},
		{"IPv6 MTU of 1279", icmp(router6, our6, 2, 0, 1279, sent6), dropICMPMalformed},
	}
}

func TestABadPacketIsCountedByReasonAndNotDelivered(t *testing.T) {
	for _, c := range badPackets() {
		got := received(c.packet)
		if len(got.packets)+len(got.errors) > 0 || !maps.Equal(got.drops, map[string]int{string(c.want): 1}) {
			t.Errorf("%s: %d packets, %d errors, drops %v; want %s", c.name, len(got.packets), len(got.errors), got.drops, c.want)
		}
	}
}

func TestICMPErrorsAreClassified(t *testing.T) {
	for _, c := range []struct {
		from       netip.Addr
		kind, code uint8
		value      uint32
		want       stack.PathErrorKind
		mtu        int
	}{
		{router4, 3, 0, 0, stack.NetUnreachable, 0},
		{router4, 3, 1, 0, stack.HostUnreachable, 0},
		{peer4, 3, 2, 0, stack.ProtocolUnreachable, 0},
		{peer4, 3, 3, 0, stack.PortUnreachable, 0},
		{router4, 3, 4, 1400, stack.PacketTooBig, 1400},
		{router4, 3, 4, 0, stack.PacketTooBig, 1492},
		{router4, 3, 13, 0, stack.Prohibited, 0},
		{router4, 11, 0, 0, stack.TimeExceeded, 0},
		{router6, 1, 0, 0, stack.NetUnreachable, 0},
		{router6, 1, 1, 0, stack.Prohibited, 0},
		{addr("fe80::9"), 1, 3, 0, stack.HostUnreachable, 0},
		{peer6, 1, 4, 0, stack.PortUnreachable, 0},
		{router6, 2, 0, 1280, stack.PacketTooBig, 1280},
		{router6, 3, 0, 0, stack.TimeExceeded, 0},
		{peer6, 4, 1, 6, stack.ProtocolUnreachable, 0},
	} {
		our, peer := our4, peer4
		if c.from.Is6() {
			our, peer = our6, peer6
		}
		quote := ip(our, peer, 33, payload(1480))[:headerLen(our)+31]
		got := received(icmp(c.from, our, c.kind, c.code, c.value, quote))
		if len(got.errors) != 1 {
			t.Errorf("%+v: drops %v", c, got.drops)
			continue
		}
		if e := <-got.errors; e.Kind != c.want || e.MTU != c.mtu || e.Path != pathOf(our, peer) || !bytes.Equal(e.Quote, payload(31)) {
			t.Errorf("%+v: got %+v", c, e)
		}
	}
}

func TestWaitingPacketsArriveInBatchesAndIntact(t *testing.T) {
	link, kernel := fakeDevice(t)
	sizes := append(slices.Repeat([]int{30}, batchSize+2), 65515, 40000, 30)
	for _, size := range sizes {
		if _, err := kernel.Write(ip(peer4, our4, 33, payload(size))); err != nil {
			t.Fatal(err)
		}
	}
	got := newRecorder(len(sizes))
	link.Attach(got)
	for _, size := range sizes {
		if p := await(t, "a packet", got.packets); !bytes.Equal(p.Data, payload(size)) {
			t.Fatalf("a packet of %d bytes came as %d, or changed", size, len(p.Data))
		}
	}
	if err := link.Close(); err != nil || link.Err() != nil {
		t.Errorf("Close: %v; Err: %v", err, link.Err())
	}
	if want := []int{batchSize, 4, 1}; !slices.Equal(got.batches, want) {
		t.Errorf("batches %v, want %v", got.batches, want)
	}
}

func FuzzReceive(f *testing.F) {
	for _, packets := range wellFormed() {
		f.Add(packets[0], packets[len(packets)-1])
	}
	for _, c := range badPackets() {
		f.Add(c.packet, icmp(router6, our6, 2, 0, 1280, ip(our6, peer6, 33, payload(16))))
	}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		// A fuzzer would seldom get past the header checksum.
		for _, b := range [][]byte{first, second} {
			if len(b) >= 20 && b[0]>>4 == 4 && len(b) >= int(b[0]&0xf)*4 {
				b[10], b[11] = 0, 0
				copy(b[10:], slowChecksum(b[:b[0]&0xf*4]))
			}
		}
		got := received(first, second)
		for range len(got.packets) {
			p := <-got.packets
			if _, ok := (fakeHost{}).Peer(p.Local.Addr(), p.Remote.Addr()); !ok || !(fakeHost{}).Owns(p.Local.Addr()) || len(p.Data) >= len(first)+len(second) {
				t.Errorf("delivered %v with %d bytes", p.Path, len(p.Data))
			}
		}
	})
}

func FuzzICMP(f *testing.F) {
	f.Add(false, uint8(3), uint8(4), uint32(1400), ip(our4, peer4, 33, payload(16)))
	f.Add(true, uint8(2), uint8(0), uint32(1400), ip(our6, peer6, 33, payload(16)))
	f.Fuzz(func(t *testing.T, ipv6 bool, kind, code uint8, value uint32, quote []byte) {
		from, to, least := router4, our4, 68
		if ipv6 {
			from, to, least = router6, our6, 1280
		}
		got := received(icmp(from, to, kind, code, value, quote))
		if len(got.errors)+len(got.drops) != 1 {
			t.Fatalf("%d errors, drops %v", len(got.errors), got.drops)
		}
		for range len(got.errors) {
			e := <-got.errors
			if e.Local.Addr() != to || len(e.Quote) < 8 || !bytes.Contains(quote, e.Quote) || e.Kind == stack.PacketTooBig && e.MTU < least {
				t.Errorf("delivered %+v", e)
			}
		}
	})
}
