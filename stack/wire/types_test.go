package wire

import (
	"fmt"
	"net/netip"
	"testing"
)

func TestNumbersPrintAsTheRegistryNamesThem(t *testing.T) {
	for want, value := range map[string]fmt.Stringer{
		"Request": Type(0), "Reset": Type(7), "Listen": Type(10), "type 11": Type(11),
		"No Connection": ResetCode(3), "Bad Service Code": ResetCode(8), "Encapsulated Port Reuse": ResetCode(12),
		"code 128": ResetCode(128), "Change R": OptionType(34), "Data Checksum": OptionType(44), "option 3": OptionType(3),
		":5001":              Addr{netip.AddrPortFrom(netip.Addr{}, 5001)},
		"[2001:db8::2]:5001": Addr{netip.AddrPortFrom(server6, 5001)},
	} {
		if got := value.String(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestEncapsulationsAreReadByName(t *testing.T) {
	for text, want := range map[string]string{"raw": "raw", "Native": "raw", "UDP\r\n": "udp", "nat": "nat"} {
		e := Encap(99)
		if err := e.UnmarshalText([]byte(text)); err != nil || e.String() != want {
			t.Errorf("%q: read %v, %v", text, e, err)
		}
	}
	if err := new(Encap).UnmarshalText([]byte("tcp")); err == nil {
		t.Error("tcp was accepted")
	}
}
