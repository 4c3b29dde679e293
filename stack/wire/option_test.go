package wire

import (
	"bytes"
	"fmt"
	"testing"
)

func allOptions(b []byte) (list []Option) {
	for o, rest, ok := NextOption(b); ok; o, rest, ok = NextOption(rest) {
		list = append(list, o)
	}
	return list
}

func TestOptionsAreReadUpToTheFirstNonsensicalLength(t *testing.T) {
	for text, want := range map[string]string{
		"":                  "[]",
		"00 01 1f":          "[{Padding []} {Mandatory []} {option 31 []}]",
		"2005010203 02":     "[{Change L [1 2 3]} {Slow Receiver []}]", // §6.5
		"2402 c003ff":       "[{Init Cookie []} {option 192 [255]}]",
		"02 2900 02":        "[{Slow Receiver []}]",
		"02 2901 02":        "[{Slow Receiver []}]",
		"02 29":             "[{Slow Receiver []}]",
		"02 2906 000000":    "[{Slow Receiver []}]",
		"02 2906 000000 07": "[{Slow Receiver []} {Timestamp [0 0 0 7]}]",
	} {
		if got := fmt.Sprint(allOptions(words(text))); got != want {
			t.Errorf("%s: read %s, want %s", text, got, want)
		}
	}
}

func TestNumbersInOptionsAreBigEndian(t *testing.T) {
	b := AppendUintOption([]byte{1}, OptNDPCount, 0x010203040506, 6)
	if want := words("01 2508 010203040506"); !bytes.Equal(b, want) {
		t.Fatalf("wrote %x, want %x", b, want)
	}
	if got := allOptions(b)[1].Uint(); got != 0x010203040506 {
		t.Errorf("read %x", got)
	}
}

// FuzzOptions holds that the options read, written again, are the bytes that they came from.
func FuzzOptions(f *testing.F) {
	f.Add(words("00 01 2005010203 2402 29"))
	f.Add(append([]byte{38, 255}, make([]byte, MaxOptionData)...))
	f.Fuzz(func(t *testing.T, b []byte) {
		var again []byte
		for _, o := range allOptions(b) {
			again = AppendOption(again, o.Type, o.Data...)
		}
		rest, ok := bytes.CutPrefix(b, again)
		if !ok || allOptions(rest) != nil {
			t.Errorf("%x came back as %x", b, again)
		}
	})
}
