package tun

import (
	"bytes"
	"errors"
	"net"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/stack"
)

func written(t *testing.T, kernel *os.File) []byte {
	t.Helper()
	b := make([]byte, maxPacket)
	n, err := kernel.Read(b)
	if err != nil {
		t.Fatal(err)
	}
	return b[:n]
}

func TestHeadersAreAsTheRFCsDrawThem(t *testing.T) {
	link, kernel := fakeDevice(t)
	for _, v := range headerVectors {
		if _, err := link.Send([]stack.Packet{{Path: pathOf(v.from, v.to), Data: payload(4), TrafficClass: 0xba}}); err != nil {
			t.Fatal(err)
		}
		if got := written(t, kernel); !bytes.Equal(got, unhex(v.bytes)) {
			t.Errorf("sent % x\nwant %s", got, v.bytes)
		}
	}
}

func TestMayFragmentClearsDFAndVariesTheID(t *testing.T) {
	link, kernel := fakeDevice(t)
	ids := map[uint16]bool{}
	for range 8 {
		if _, err := link.Send([]stack.Packet{{Path: pathOf(our4, peer4), Data: payload(4), MayFragment: true}}); err != nil {
			t.Fatal(err)
		}
		got := written(t, kernel)
		id := be.Uint16(got[4:])
		ids[id] = true
		if want := (ipv4{src: our4, dst: peer4, protocol: 33, id: id}).around(payload(4)); !bytes.Equal(got, want) {
			t.Fatalf("sent % x\nwant % x", got, want)
		}
	}
	if len(ids) == 1 {
		t.Error("every packet had the same id")
	}
}

func TestSendStopsAtThePacketThatFails(t *testing.T) {
	for want, bad := range map[error]stack.Packet{
		errBadPath:    {Path: pathOf(our4, peer6)},
		unix.EMSGSIZE: {Path: pathOf(our4, peer4), Data: payload(65516)},
	} {
		link, kernel := fakeDevice(t)
		link.Attach(newRecorder(1))
		var packets []stack.Packet
		for size := range batchSize + 6 {
			packets = append(packets, stack.Packet{Path: pathOf(our6, peer6), Data: payload(size)})
		}
		if n, err := link.Send(append(packets, bad, packets[0])); n != len(packets) || !errors.Is(err, want) {
			t.Fatalf("Send = %d, %v; want %d, %v", n, err, len(packets), want)
		}
		for _, p := range packets {
			if got := written(t, kernel); !bytes.Equal(got, ip(our6, peer6, 33, p.Data)) {
				t.Fatalf("packet of %d bytes sent as % x", len(p.Data), got)
			}
		}
	}
}

func TestSendAfterCloseFails(t *testing.T) {
	link, _ := fakeDevice(t)
	if err := link.Close(); err != nil {
		t.Fatal(err)
	}
	if n, err := link.Send([]stack.Packet{{Path: pathOf(our4, peer4)}}); n != 0 || !errors.Is(err, net.ErrClosed) {
		t.Errorf("Send = %d, %v", n, err)
	}
}
