package wire_test

import (
	"encoding/binary"
	"encoding/hex"
	"encoding/xml"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dccptun/dccptun/internal/testenv"
	"github.com/dccptun/dccptun/internal/testenv/capture"
	"github.com/dccptun/dccptun/stack/wire"
)

func TestEveryPacketFromLinuxIsValidAndEncodesToTheSameBytes(t *testing.T) {
	for _, file := range linuxCaptures(t) {
		for _, c := range capture.ReadFile(t, file) {
			again := c.Append(nil)
			wire.SetChecksum(again, c.Src, c.Dst)
			if c.Err != nil || !slices.Equal(again, c.Bytes) {
				t.Fatalf("%s, frame %d: %v\ncaptured %x\nencoded  %x", file, c.Frame, c.Err, c.Bytes, again)
			}
		}
	}
}

func TestTheDecoderAgreesWithTsharkOnLinuxTraffic(t *testing.T) {
	compareWithTshark(t, linuxCaptures(t))
}

func TestTheDecoderAgreesWithTsharkOnPublicCaptures(t *testing.T) {
	// Their licences keep them out of the repository, and CI cannot install
	// them, so this is the one skip that CI allows.
	files, _ := filepath.Glob(testenv.RepoPath(t, "../shared/captures/*.pcap*"))
	if len(files) == 0 {
		t.Skip("needs captures in ../shared/captures, beside the repository")
	}
	compareWithTshark(t, files)
}

// No capture holds a Listen, short sequence numbers, or several of the options.
func TestTsharkReadsWhatWeEncode(t *testing.T) {
	options := wire.AppendOption(nil, wire.OptSlowReceiver)
	options = wire.AppendOption(options, wire.OptInitCookie, 1, 2, 3)
	options = wire.AppendOption(options, wire.OptDataDropped, 0, 160, 3, 162)
	options = wire.AppendUintOption(options, wire.OptDataChecksum, 0xe3069283, 4)
	options = wire.AppendUintOption(options, wire.OptNDPCount, 1<<40, 6)
	var packets capture.Packets
	for kind := range wire.Listen + 1 {
		for variant := range 4 {
			c := capture.Packet{Src: netip.MustParseAddr("2001:db8::1"), Dst: netip.MustParseAddr("2001:db8::2")}
			c.Packet = wire.Packet{
				SrcPort: 50000, DstPort: 5001, Type: kind, CCVal: 9, Seq: 0xf10203f40506, Ack: 0xfa0b0cfd0e0f, Service: 42,
				ResetCode: wire.ResetOptionError, ResetData: [3]byte{34, 6, 1}, Options: options, Payload: []byte("123456789"),
				Short: variant&1 != 0 && kind >= wire.Data && kind <= wire.DataAck, Partial: variant&2 != 0, Coverage: 4,
			}
			c.Bytes = c.Append(nil)
			wire.SetChecksum(c.Bytes, c.Src, c.Dst)
			packets = append(packets, c)
		}
	}
	file := packets.WriteFile(t)
	compareWithTshark(t, []string{file})
	packets.MustSatisfyTshark(t)
}

func linuxCaptures(t *testing.T) []string {
	files, _ := filepath.Glob("testdata/*.pcap")
	if len(files) == 0 {
		t.Fatal("no captures in testdata")
	}
	return files
}

func compareWithTshark(t *testing.T, files []string) {
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			theirs, ours := dissect(t, file), capture.ReadFile(t, file)
			if len(ours) != len(theirs) || len(ours) == 0 {
				t.Fatalf("we find %d DCCP packets, and tshark %d", len(ours), len(theirs))
			}
			for i, c := range ours {
				if got, want := describe(c), theirs[i].describe(); c.Err != nil || !slices.Equal(got, want) {
					t.Fatalf("frame %d: %v\nours   %v\ntshark %v", c.Frame, c.Err, got, want)
				}
			}
		})
	}
}

// field is an element of tshark's PDML.
type field struct {
	Name   string  `xml:"name,attr"`
	Show   string  `xml:"show,attr"`
	Value  string  `xml:"value,attr"`
	Fields []field `xml:"field"`
}

func dissect(t *testing.T, file string) []field {
	pdml := capture.Tshark(t, file, "-o", "dccp.relative_sequence_numbers:FALSE", "-Y", "dccp", "-T", "pdml", "-J", "dccp")
	var layers []field
	// Parsing only the DCCP layers halves the time.
	for _, text := range strings.Split(pdml, `<proto name="dccp"`)[1:] {
		var layer field
		if err := xml.Unmarshal([]byte("<proto"+text), &layer); err != nil {
			t.Fatal(err)
		}
		layers = append(layers, layer)
	}
	return layers
}

// describe lists tshark's fields in order, less those that it derives or that
// only repeat an option's bytes.
func (f field) describe() (list []string) {
	for _, child := range f.Fields {
		switch name := strings.TrimPrefix(child.Name, "dccp."); name {
		case "srcport", "dstport", "data_offset", "ccval", "cscov", "checksum.status", "type", "service_code",
			"reset_code", "data1", "data2", "data3", "feature_number", "ndp_count", "timestamp", "timestamp_echo",
			"elapsed_time", "ccid3_loss_event_rate", "ccid3_receive_rate":
			list = append(list, name+"="+child.Show)
		case "x":
			list = append(list, name+"="+strings.NewReplacer("True", "1", "False", "0").Replace(child.Show))
		case "seq", "seq_raw", "ack", "ack_raw": // a number comes under either name, or both
			list = append(list, name[:3]+"="+child.Show)
			if n := len(list); list[n-1] == list[n-2] {
				list = list[:n-1]
			}
		case "option_type":
			list = append(list, "option="+child.Value)
		}
		list = append(list, child.describe()...)
	}
	return list
}

// describe lists our reading of a packet in tshark's terms.
func describe(c capture.Packet) (list []string) {
	add := func(name string, value any) { list = append(list, fmt.Sprintf("%s=%d", name, value)) }
	bit := map[bool]int{true: 1}
	add("srcport", c.SrcPort)
	add("dstport", c.DstPort)
	add("data_offset", (len(c.Bytes)-len(c.Payload))/4)
	add("ccval", c.CCVal)
	add("cscov", int(c.Coverage)/4+bit[c.Partial])
	add("checksum.status", bit[wire.ValidChecksum(c.Bytes, c.Src, c.Dst)])
	add("type", c.Type)
	add("x", bit[!c.Short])
	add("seq", c.Seq)
	if c.Type.HasAck() {
		add("ack", c.Ack)
	}
	switch c.Type {
	case wire.Request, wire.Response, wire.Listen:
		add("service_code", c.Service)
	case wire.Reset:
		add("reset_code", c.ResetCode)
		for i, data := range c.ResetData {
			add(fmt.Sprint("data", i+1), data)
		}
	}
	numbers := map[wire.OptionType]string{
		wire.OptNDPCount: "ndp_count", wire.OptTimestamp: "timestamp", wire.OptElapsedTime: "elapsed_time",
		192: "ccid3_loss_event_rate", 194: "ccid3_receive_rate",
	}
	for o, rest, ok := wire.NextOption(c.Options); ok; o, rest, ok = wire.NextOption(rest) {
		list = append(list, "option="+hex.EncodeToString(wire.AppendOption(nil, o.Type, o.Data...)))
		switch {
		case numbers[o.Type] != "":
			add(numbers[o.Type], o.Uint())
		case o.Type >= wire.OptChangeL && o.Type <= wire.OptConfirmR:
			add("feature_number", o.Data[0])
		case o.Type == wire.OptTimestampEcho:
			add("timestamp_echo", binary.BigEndian.Uint32(o.Data))
			if len(o.Data) > 4 {
				add("elapsed_time", wire.Option{Data: o.Data[4:]}.Uint())
			}
		}
	}
	return list
}
