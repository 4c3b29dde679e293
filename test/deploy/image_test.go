package deploy

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dccptun/dccptun/internal/testenv"
)

var (
	native       = strings.Fields("--cap-drop ALL --cap-add NET_ADMIN --device /dev/net/tun --read-only --read-only-tmpfs=false")
	unprivileged = strings.Fields("--cap-drop ALL --user 65534:65534 --security-opt no-new-privileges --read-only --read-only-tmpfs=false")
)

func TestImage(t *testing.T) {
	t.Parallel()
	e := newEngine(t)
	e.buildImage(t)
	for name, test := range map[string]func(*testing.T, *engine){
		"ServesWithNoConfiguration":      servesWithNoConfiguration,
		"ReloadsAMountedDirectory":       reloadsAMountedDirectory,
		"NamesWhatItLacks":               namesWhatItLacks,
		"CarriesRTPInNativeDCCP":         func(t *testing.T, e *engine) { carriesRTP(t, e, "raw", "", native) },
		"CarriesRTPInUDPWithNoPrivilege": func(t *testing.T, e *engine) { carriesRTP(t, e, "udp", "no_tun = true\n", unprivileged) },
		"ReplicaTakesOverFromAKilledOne": replicaTakesOver,
		"ComposeFileRuns":                composeFileRuns,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, e)
		})
	}
}

func servesWithNoConfiguration(t *testing.T, e *engine) {
	c := e.run(t, testenv.NewNamespace(t), append(slices.Clone(native), image)...)
	c.WaitFor("msg=ready version=" + version + " socket=/run/dccptun/dccptun.sock native=true")
	mustMatch(t, c.exec("dccptun", "check").Output(), `^ok +socket +a daemon is running`, `^warn +IPv6 .*read-only`)
	c.exec("dccptun", "listen", "5001", "--echo").WaitFor("listening on")
	mustEcho(t, c.exec("dccptun", "connect", "127.0.0.1:5001"))
	c.podman("healthcheck", "run").Output()

	c.podman("kill", "--signal", "STOP").Output()
	mustFail(t, c.podman("healthcheck", "run"), "unhealthy")
	c.podman("kill", "--signal", "CONT").Output()
	if c.podman("stop").Output(); c.Wait() != 0 {
		t.Error(c)
	}
}

func reloadsAMountedDirectory(t *testing.T, e *engine) {
	file := writeFile(t, "dccptun.toml", "")
	c := e.run(t, testenv.NewNamespace(t), append(slices.Clone(native), "--volume", filepath.Dir(file)+":/etc/dccptun:ro", image)...)
	c.WaitFor("msg=ready")
	// As an editor saves it: a new file in place of the old.
	if err := os.Rename(writeFile(t, "new", "[[service]]\nlisten = 7\nbuiltin = 'echo'"), file); err != nil {
		t.Fatal(err)
	}
	c.podman("kill", "--signal", "HUP").Output()
	c.WaitFor("msg=reloaded")
	mustEcho(t, c.exec("dccptun", "connect", "127.0.0.1:7"))
}

func namesWhatItLacks(t *testing.T, e *engine) {
	ns := testenv.NewNamespace(t)
	for flags, cure := range map[string]string{
		"--cap-drop ALL --cap-add NET_ADMIN":   "add --device /dev/net/tun",
		"--cap-drop ALL --device /dev/net/tun": "--cap-add NET_ADMIN",
		// As where a runtime ignores VOLUME.
		"--read-only --read-only-tmpfs=false --image-volume ignore --env DCCPTUN_NO_TUN=1": "--socket",
	} {
		for _, command := range []string{"run", "check"} {
			mustFail(t, e.run(t, ns, append(strings.Fields(flags), image, command)...).Process, cure)
		}
	}
}

const rtpSession = `v=0
c=IN IP4 127.0.0.1
m=video 5004 RTP/AVP 96
a=rtpmap:96 H264/90000
a=fmtp:96 packetization-mode=1
`

// carriesRTP sends H.264 from one ffmpeg to another, through a container on each
// of two hosts. The pictures must decode to what they do from the file.
func carriesRTP(t *testing.T, e *engine, encap, settings string, privileges []string) {
	const frames = 50
	testenv.NeedTool(t, "ffmpeg")
	a, b := testenv.Pair(t)
	// With max_age = 0, a slow machine makes nothing stale.
	forward := fmt.Sprintf("[[forward]]\nservice = 'RTPV'\nmax_age = 0\nencap = %q\n", encap)
	far := e.gateway(t, b.Namespace, settings+"udp = 6511\n"+forward+"from = 'dccp:5004'\nto = 'udp:127.0.0.1:5004'", privileges...)
	near := e.gateway(t, a.Namespace, settings+forward+"from = 'udp:127.0.0.1:6004'\nto = 'dccp:192.0.2.2:5004'", privileges...)
	// What the link carries is counted where it leaves.
	a.Nft(`table netdev wire { chain out { type filter hook egress device eth0 priority 0;
		ip protocol 33 counter comment "raw"; udp dport 6511 counter comment "udp"; }; }`)

	ffmpeg := func(h testenv.Host, args string) *testenv.Process {
		return h.Start("ffmpeg", strings.Fields("-nostdin -loglevel error -threads 1 "+args)...)
	}
	film, digest := filepath.Join(t.TempDir(), "film.ts"), fmt.Sprintf(" -frames:v %d -vsync passthrough -f md5 -", frames)
	// The receiver needs later pictures before it gives up the last of those that count.
	ffmpeg(a, fmt.Sprintf("-f lavfi -i testsrc2=size=320x240:rate=50 -frames:v %d -c:v libx264 -preset ultrafast -b:v 1M %s", 2*frames, film)).Output()
	want := ffmpeg(a, "-i "+film+digest).Output()

	receiver := ffmpeg(b, "-protocol_whitelist file,rtp,udp -buffer_size 1000000 -probesize 32 -i "+writeFile(t, "rtp.sdp", rtpSession)+digest)
	receiver.WaitUntil("its port", func() bool { return strings.Contains(b.Run("ss", "-uln"), ":5004") })
	ffmpeg(a, "-re -i "+film+" -c copy -f rtp rtp://127.0.0.1:6004?pkt_size=1380").Output()
	if got := receiver.Output(); got != want || !strings.HasPrefix(got, "MD5=") {
		t.Errorf("the pictures' digest is %q, and the file's %q", got, want)
	}

	counts := a.Run("nft", "list", "table", "netdev", "wire")
	mustMatch(t, counts, `packets [1-9]\d\d+ bytes \d+ comment "`+encap, `packets 0 `)
	for _, c := range []*container{near, far} {
		mustMatch(t, c.exec("dccptun", "status").Output(), `^OPEN .* 192\.0\.2\.2:5004 .* SC:RTPV +`+encap)
		c.podman("healthcheck", "run").Output()
	}
}
