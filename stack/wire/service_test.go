package wire

import (
	"encoding/json"
	"strings"
	"testing"
)

var serviceForms = map[string]ServiceCode{
	"SC:fdpz": 1717858426, "SC=1717858426": 1717858426, "SC=x6664707A": 1717858426, "SC=X6664707a": 1717858426,
	"fdpz": 1717858426, "1717858426": 1717858426, "0x6664707A": 1717858426, "\tsc:fdpz\r\n": 1717858426,
	"FDPZ": 0x4644505a, "SC:a": 0x61202020, "ab": 0x61622020, "SC": 0x53432020, "x12": 0x78313220,
	"?@*/": 0x3f402a2f, "-_+.": 0x2d5f2b2e, "-": 0x2d202020,
	"1234": 1234, "SC:1234": 0x31323334, "0x12": 18, "SC:0x12": 0x30783132, "SC:-1": 0x2d312020,
	"0": 0, "010": 10, "SC=000000000000042": 42, "SC=x000000002a": 42, "4294967294": 4294967294,
}

func TestAServiceCodeIsReadInEveryWrittenForm(t *testing.T) {
	for text, want := range serviceForms {
		if got, err := ParseServiceCode(text); got != want || err != nil {
			t.Errorf("%q: got %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestABadServiceCodeIsRefusedWithTheCure(t *testing.T) {
	for cure, texts := range map[string][]string{
		"0 to 4294967294": {"4294967295", "SC=4294967295", "0xffffffff", "SC=xFFFFFFFF", "4294967296", "99999999999999999999999", "-1"},
		"one to four":     {"", "SC:", "hello", "SC:hello", "a b", "SC: a", "é", "a\nb", "a,b", "1_000"},
		"write a number":  {"SC=", "SC=x", "0x", "0xZ", "SC=fdpz", "SC=+1", "SC=-1", "SC=1_0"},
	} {
		for _, text := range texts {
			if got, err := ParseServiceCode(text); err == nil || !strings.Contains(err.Error(), cure) {
				t.Errorf("%q: got %v, %v; want an error with %q", text, got, err, cure)
			}
		}
	}
}

func TestAServiceCodeIsWrittenByNameOnlyIfTheNameReadsBack(t *testing.T) {
	for code, want := range map[ServiceCode]string{
		1717858426: "SC:fdpz", 0x61202020: "SC:a", 0x31323334: "SC:1234", 0: "SC=0", 42: "SC=42",
		0x20202020: "SC=538976288", 0x61206220: "SC=1629512224", 0x610a6262: "SC=1628070498",
	} {
		if got := code.String(); got != want {
			t.Errorf("%#x: got %q, want %q", uint32(code), got, want)
		}
	}
}

func TestServiceCodesHashToThePortsOfRFC5595(t *testing.T) {
	for name, want := range map[string]uint16{
		"fdpz": 64634, "RTPV": 57686, "Foo1": 60841, "fooo": 65015, "foop": 65000,
		"aaew": 49152, // would be 65535
		"0":    49152,
	} {
		if code, _ := ParseServiceCode(name); code.DefaultPort() != want {
			t.Errorf("%s: port %d, want %d", name, code.DefaultPort(), want)
		}
	}
}

func TestThePrivateRangeIsIANAs(t *testing.T) {
	for code, want := range map[ServiceCode]bool{1056964607: false, 1056964608: true, 1073741823: true, 1073741824: false} {
		if code.Private() != want {
			t.Errorf("%d: private is %v", code, !want)
		}
	}
}

func TestAssignedCodesAreDescribed(t *testing.T) {
	for name, want := range map[string]string{
		"DISC": "Discard", "RTCP": "RTCP", "RTPA": "audio", "RTPV": "video", "RTPT": "text", "RTPO": "other",
		"SYLG": "Syslog", "npmp": "NetPerfMeter", "dtn1": "Bundle", "0x6c7470": "Licklider",
	} {
		if code, _ := ParseServiceCode(name); !strings.Contains(code.Description(), want) {
			t.Errorf("%s is described as %q", name, code.Description())
		}
	}
	if got := ServiceCode(fdpz).Description(); got != "" {
		t.Errorf("fdpz, which is not assigned, is described as %q", got)
	}
}

func TestJSONTakesANumberOrAStringAndGivesANumber(t *testing.T) {
	var codes []ServiceCode
	if err := json.Unmarshal([]byte(`[42, "42", "RTPV", "\u0053C=x2a", 0]`), &codes); err != nil {
		t.Fatal(err)
	}
	if got, err := json.Marshal(codes); string(got) != "[42,42,1381257302,42,0]" {
		t.Errorf("wrote %s, %v", got, err)
	}
	for _, bad := range []string{"4294967295", `"4294967295"`, "-1", "1.5", "1e3", "true", "[]", `""`} {
		if err := json.Unmarshal([]byte(bad), new(ServiceCode)); err == nil {
			t.Errorf("%s was accepted", bad)
		}
	}
}

// FuzzServiceCode holds that every valid code reads back from its text, and no text gives the invalid one.
func FuzzServiceCode(f *testing.F) {
	for text, code := range serviceForms {
		f.Add(text, uint32(code))
	}
	f.Fuzz(func(t *testing.T, text string, number uint32) {
		if code, _ := ParseServiceCode(text); code == InvalidServiceCode {
			t.Errorf("%q gave the invalid code", text)
		}
		code, got := ServiceCode(number), InvalidServiceCode
		written, _ := code.MarshalText()
		if err := got.UnmarshalText(written); got != code || (err != nil) != (code == InvalidServiceCode) {
			t.Errorf("%d, written %s, came back as %d, %v", number, written, got, err)
		}
	})
}
