package capture

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/dccptun/dccptun/internal/testenv"
	"github.com/dccptun/dccptun/stack/wire"
)

// ReadFile returns the DCCP packets of a pcap or pcapng file, which may be gzipped.
func ReadFile(t testing.TB, path string) (packets Packets) {
	t.Helper()
	frames, err := open(path)
	for frame := 1; err == nil; frame++ {
		var data []byte
		var info gopacket.CaptureInfo
		data, info, err = frames.ReadPacketData()
		if p, ok := parse(data, frames.LinkType()); ok {
			p.Time, p.Frame = info.Timestamp, frame
			packets = append(packets, p)
		}
	}
	if !errors.Is(err, io.EOF) {
		t.Fatalf("reading %s: %v", path, err)
	}
	return packets
}

type frameReader interface {
	gopacket.PacketDataSource
	LinkType() layers.LinkType
}

func open(path string) (frameReader, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var r io.Reader = bytes.NewReader(data)
	if strings.HasSuffix(path, ".gz") {
		if r, err = gzip.NewReader(r); err != nil {
			return nil, err
		}
	}
	if strings.Contains(filepath.Base(path), ".pcapng") {
		return pcapgo.NewNgReader(r, pcapgo.DefaultNgReaderOptions)
	}
	return pcapgo.NewReader(r)
}

// WriteFile puts the packets' bytes, under plain IP headers, in a pcap file
// that lasts as long as the test.
func (ps Packets) WriteFile(t testing.TB) string {
	t.Helper()
	var file bytes.Buffer
	w, frame := pcapgo.NewWriter(&file), gopacket.NewSerializeBuffer()
	err := w.WriteFileHeader(1<<16, layers.LinkTypeRaw)
	for _, p := range ps {
		src, dst := p.Src.AsSlice(), p.Dst.AsSlice()
		var ip gopacket.SerializableLayer = &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: wire.Protocol, SrcIP: src, DstIP: dst}
		if p.Src.Is4() {
			ip = &layers.IPv4{Version: 4, TTL: 64, Protocol: wire.Protocol, SrcIP: src, DstIP: dst}
		}
		options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
		err = errors.Join(err, gopacket.SerializeLayers(frame, options, ip, gopacket.Payload(p.Bytes)))
		n := len(frame.Bytes())
		err = errors.Join(err, w.WritePacket(gopacket.CaptureInfo{Timestamp: p.Time, CaptureLength: n, Length: n}, frame.Bytes()))
	}
	path := filepath.Join(t.TempDir(), "dccp.pcap")
	if err = errors.Join(err, os.WriteFile(path, file.Bytes(), 0o644)); err != nil {
		t.Fatal(err)
	}
	return path
}

// Tshark runs tshark on a file and returns its output.
func Tshark(t testing.TB, file string, args ...string) string {
	t.Helper()
	args = append([]string{"-n", "-o", "dccp.check_checksum:TRUE", "-r", file}, args...)
	return testenv.Start(t, testenv.NeedTool(t, "tshark"), args...).Output()
}

// MustSatisfyTshark fails the test unless tshark takes every packet for DCCP
// with a good checksum, and has no warning about any.
func (ps Packets) MustSatisfyTshark(t testing.TB) {
	t.Helper()
	if len(ps) == 0 {
		t.Fatal("no packets to show tshark")
	}
	const faulty = "!(dccp.checksum.status == 1) || _ws.malformed || _ws.expert.severity >= warning"
	out := Tshark(t, ps.WriteFile(t), "-Y", faulty, "-T", "fields",
		"-e", "frame.number", "-e", "dccp.type", "-e", "dccp.checksum.status", "-e", "_ws.expert.message")
	if out != "" {
		t.Errorf("tshark objects (frame, type, checksum status, reason):\n%.2000s", out)
	}
}
