package proxy_test

import (
	"io"
	"strings"
	"testing"

	"github.com/dccptun/dccptun/internal/proxy/proxytest"
)

func FuzzRequestLine(f *testing.F) {
	for _, seed := range []string{
		`{"op":"status"}`, `{"op":"accept","listener":"x","fd":true}`, "\ufeff{}\r", `[`,
		`{"op":"connect","address":"[fe80::1%x]:1","service":"SC:a","ccid":[3,2],"encap":"auto","timeout":0.01}`,
		`{"op":"connect","address":"_echo._dccp.example","bind":":4000","handshake_data":"AA==","lifetime":0.1}`,
		`{"op":"listen","address":"*:5001","services":[1,"RTPV"],"from":"b.example:1","encap":["nat"],"udp_port":1}`,
	} {
		f.Add(seed)
	}
	a, _ := proxytest.Pair(f, withZone)
	f.Fuzz(func(t *testing.T, line string) {
		if strings.Trim(line, " \t\r\n") == "" {
			return
		}
		app := open(t, a, line+"\n")
		if reply := app.readReply(); reply["ok"] != true && (reply.code() == "" || reply.code() == "internal") {
			t.Errorf("got %v", reply)
		}
	})
}

func FuzzFrames(f *testing.F) {
	for _, seed := range []string{
		datagram("") + frame(0, 9, "x"), timed(1, 1, 1, "x") + frame(2, 0, ""), "\x00\x00\xff", "\x07",
		frame(1, 0, `{"op":"set","send_queue":1,"lifetime":1}`) + frame(1, 0, `{"op":"info"}`) + datagram("x"),
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, frames string) {
		a, b := proxytest.Pair(t)
		client, server := connected(t, a, b, `,"report_fates":true`, "")
		_, _ = io.WriteString(client, frames) // it may have been cut off by then
		must(t, client.Close())
		for _, got := range server.untilEnd() {
			if !strings.Contains(frames, got) {
				t.Errorf("the peer got %q, which was never written", got)
			}
		}
		awaitClients(t, a, 0)
	})
}
