package e2e

import (
	"net"
	"net/netip"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/client"
	"github.com/dccptun/dccptun/internal/testenv"
	"github.com/dccptun/dccptun/stack/wire"
)

// Requests in each encapsulation go to a port that listens, and to one that
// would answer with a Reset. Each has its own source port.
func TestBroadcastAndMulticastGetNoAnswer(t *testing.T) {
	testenv.NeedTUN(t)
	peer, host := testenv.Pair(t)
	host.IP("route add default dev eth0")
	daemon := host.Daemon("--udp", "6511", "--nat", "6512")
	listen(t, client.ListenConfig{Socket: daemon.Socket}, 5001)
	link := openEthernet(t, peer, host)

	addr := netip.MustParseAddr
	everyone, group4, group6 := layers.EthernetBroadcast, net.HardwareAddr{1, 0, 0x5e, 0, 0, 1}, net.HardwareAddr{0x33, 0x33, 0, 0, 0, 1}
	ways := []struct {
		frameTo  net.HardwareAddr
		from, to netip.Addr
	}{
		{everyone, peer.V4, addr("255.255.255.255")}, {link.host, peer.V4, addr("255.255.255.255")},
		{everyone, peer.V4, addr("192.0.2.255")}, {link.host, peer.V4, addr("192.0.2.255")},
		{group4, peer.V4, addr("224.0.0.1")}, {link.host, peer.V4, addr("224.0.0.1")},
		{group6, peer.V6, addr("ff02::1")}, {link.host, peer.V6, addr("ff02::1")},
		{link.host, addr("255.255.255.255"), host.V4}, {link.host, addr("192.0.2.255"), host.V4},
		{link.host, addr("224.0.0.1"), host.V4}, {link.host, addr("ff02::1"), host.V6},
		// These come last and are answered, which shows that the others could have been.
		{link.host, peer.V4, host.V4}, {link.host, peer.V6, host.V6},
	}
	const firstPort, perWay, answered = 2000, 6, 2
	port := uint16(firstPort)
	for _, way := range ways {
		for encap, udpPort := range map[wire.Encap]layers.UDPPort{wire.EncapRaw: 0, wire.EncapUDP: 6511, wire.EncapNAT: 6512} {
			for _, to := range []uint16{5001, 5002} {
				link.send(way.frameTo, way.from, way.to, encap, udpPort, &wire.Packet{Type: wire.Request, SrcPort: port, DstPort: to, Service: service})
				port++
			}
		}
	}
	seen := map[uint16]bool{}
	note := func() bool {
		for _, port := range link.answeredPorts() {
			if way := int(port-firstPort) / perWay; way < len(ways)-answered {
				t.Errorf("an answer to %v", ways[way])
			}
			seen[port] = true
		}
		return len(seen) >= answered*perWay
	}
	testenv.Eventually(t, "answers to unicast", note)
	// The daemon's end resets any connection that the others have made.
	daemon.Stop()
	note()
}

// ethernet sends and receives the frames of a peer that has no DCCP.
type ethernet struct {
	t          *testing.T
	fd         int
	peer, host net.HardwareAddr
}

func openEthernet(t *testing.T, peer, host testenv.Host) *ethernet {
	e := &ethernet{t: t}
	host.Do(func() error {
		device, err := net.InterfaceByName("eth0")
		if err == nil {
			e.host = device.HardwareAddr
		}
		return err
	})
	peer.Do(func() error {
		device, err := net.InterfaceByName("eth0")
		if err != nil {
			return err
		}
		if e.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		t.Cleanup(func() { _ = unix.Close(e.fd) })
		e.peer = device.HardwareAddr
		const everyProtocol = unix.ETH_P_ALL << 8 // in network byte order
		return unix.Bind(e.fd, &unix.SockaddrLinklayer{Protocol: everyProtocol, Ifindex: device.Index})
	})
	return e
}

func (e *ethernet) send(frameTo net.HardwareAddr, from, to netip.Addr, encap wire.Encap, udpPort layers.UDPPort, p *wire.Packet) {
	protocol, data := layers.IPProtocolUDP, p.Append(nil)
	switch encap {
	case wire.EncapRaw:
		protocol = wire.Protocol
		wire.SetChecksum(data, from, to)
	case wire.EncapNAT:
		data = p.AppendNAT(nil)
	case wire.EncapUDP:
	}
	frame := &layers.Ethernet{SrcMAC: e.peer, DstMAC: frameTo, EthernetType: layers.EthernetTypeIPv4}
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv4{Version: 4, TTL: 64, Protocol: protocol, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
	if from.Is6() {
		frame.EthernetType = layers.EthernetTypeIPv6
		ip = &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: protocol, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
	}
	stack := []gopacket.SerializableLayer{frame, ip}
	if encap != wire.EncapRaw {
		udp := &layers.UDP{SrcPort: layers.UDPPort(p.SrcPort), DstPort: udpPort}
		_ = udp.SetNetworkLayerForChecksum(ip) // fails only for another layer
		stack = append(stack, udp)
	}
	buf := gopacket.NewSerializeBuffer()
	err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, append(stack, gopacket.Payload(data))...)
	if err == nil {
		_, err = unix.Write(e.fd, buf.Bytes())
	}
	if err != nil {
		e.t.Fatal(err)
	}
}

// answeredPorts returns the destination ports of the UDP and DCCP that has come.
func (e *ethernet) answeredPorts() (ports []uint16) {
	buf := make([]byte, 2000)
	for n, err := unix.Read(e.fd, buf); err == nil; n, err = unix.Read(e.fd, buf) {
		var protocol layers.IPProtocol
		var data []byte
		switch ip := gopacket.NewPacket(buf[:n], layers.LinkTypeEthernet, gopacket.Lazy).NetworkLayer().(type) {
		case *layers.IPv4:
			protocol, data = ip.Protocol, ip.Payload
		case *layers.IPv6:
			protocol, data = ip.NextHeader, ip.Payload
		}
		if protocol == wire.Protocol || protocol == layers.IPProtocolUDP {
			ports = append(ports, uint16(data[2])<<8|uint16(data[3]))
		}
	}
	return ports
}
