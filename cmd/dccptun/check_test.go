package main

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/dccptun/dccptun/client"
	"github.com/dccptun/dccptun/internal/testenv"
)

// onAlteredHost starts commands in a network and a mount namespace, after a shell
// script and behind a wrapper such as setpriv. They share a socket and a file.
func onAlteredHost(t *testing.T, ns *testenv.Namespace, setUp, wrapper, configuration string) (start func(command string) *testenv.Process, socket string) {
	dir := openDir(t)
	file, socket := filepath.Join(dir, "toml"), filepath.Join(dir, "s")
	mustDo(t, os.WriteFile(file, []byte(configuration), 0o644))
	return func(command string) *testenv.Process {
		cmd := exec.Command("sh", "-ec", fmt.Sprintf("%s\nexec %s %s %s --socket %s --config %s", setUp, wrapper, testenv.Binary(t), command, socket, file))
		cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
		return ns.StartCmd(cmd)
	}, socket
}

const withoutCapability = "setpriv --inh-caps -all --bounding-set "

func TestCheckForeseesWhatAConfigurationLacks(t *testing.T) {
	t.Parallel()
	testenv.NeedTUN(t)
	testenv.NeedTool(t, "setpriv")
	for name, c := range map[string]struct{ setUp, wrapper, configuration, subject, cure string }{
		"access to the device": {
			setUp:   "mount -t tmpfs none /dev/net; mknod -m 600 /dev/net/tun c 10 200",
			wrapper: fmt.Sprintf("setpriv --reuid %d --inh-caps +net_admin --ambient-caps +net_admin", alice),
			subject: "device", cure: "mode 0666",
		},
		"CAP_CHOWN": {
			wrapper: withoutCapability + "-chown", configuration: fmt.Sprint("socket_group = ", dccpGroup),
			subject: "socket", cure: "grant CAP_CHOWN",
		},
		"CAP_NET_BIND_SERVICE": {
			wrapper: withoutCapability + "-net_bind_service", configuration: fromUDP("514", "6511"),
			subject: "port", cure: "grant CAP_NET_BIND_SERVICE",
		},
		"an unused address": {
			setUp: "ip address replace 192.0.2.1/24 dev lo", configuration: "address = '192.0.2.1'",
			subject: "address", cure: "choose an unused one",
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			start, _ := onAlteredHost(t, testenv.NewNamespace(t), c.setUp, c.wrapper, c.configuration)
			mustFail(t, start("check"), `^FAIL +`+c.subject+` .*\n +cure: .*`+c.cure)
			mustFail(t, start("run"), c.cure)
		})
	}
}

func TestServiceThatCannotChangeUserNeverRunsAsTheDaemon(t *testing.T) {
	t.Parallel()
	testenv.NeedTUN(t)
	testenv.NeedTool(t, "setpriv")
	for _, capability := range []string{"setuid", "setgid", "kill"} {
		start, socket := onAlteredHost(t, testenv.NewNamespace(t), "", withoutCapability+"-"+capability, program(1, "['id', '-u']")+fmt.Sprint("user = ", alice))
		mustMatch(t, start("check").Output(), `^warn +service :1 .*\n +cure: grant CAP_SETUID, CAP_SETGID and CAP_KILL`)
		run := start("run")
		run.WaitFor("msg=ready")
		conn := must((&client.Dialer{Socket: socket}).Dial(t.Context(), "127.0.0.1:1"))(t)
		defer conn.Close()
		if capability == "kill" { // needed only for a program that stays
			mustMatch(t, readAll(t, conn), fmt.Sprint("^", alice, "$"))
		} else if n, err := conn.Read(make([]byte, 100)); err == nil {
			t.Errorf("without %s, the program ran and wrote %d bytes", capability, n)
		} else {
			run.WaitFor("needs CAP_SETUID and CAP_SETGID")
		}
	}
}

func TestEveryPartWorksWithIPv6DisabledAndProcSysReadOnly(t *testing.T) {
	t.Parallel()
	testenv.NeedTUN(t)
	testenv.NeedTool(t, "setpriv")
	a, b := testenv.Pair(t)
	forward := func(port int, rest string) string {
		return fmt.Sprintf("[[forward]]\nfrom = 'udp:%d'\nto = 'dccp:192.0.2.2:7'\n%s%s\n", port, patient, rest)
	}
	for host, configuration := range map[testenv.Host]string{
		a: forward(6001, "encap = 'raw'") + forward(6002, "encap = 'udp'") + forward(6003, "encap = 'nat'\nudp_port = 6512"),
		b: "udp = 6511\nnat = 6512\nmetrics = 9433\n" + echoOn7,
	} {
		host.Sysctl("net.ipv6.conf.all.disable_ipv6", "1")
		host.Sysctl("net.ipv4.conf.all.rp_filter", "1")
		start, _ := onAlteredHost(t, host.Namespace, "mount -o bind,ro /proc/sys /proc/sys", withoutCapability+"-all,+net_admin", configuration)
		start("run").WaitFor("msg=ready")
	}
	for port := 6001; port <= 6003; port++ {
		var conn net.Conn
		a.Do(func() (err error) {
			conn, err = net.Dial("udp", fmt.Sprint("127.0.0.1:", port))
			return err
		})
		defer conn.Close()
		mustEcho(t, conn)
	}
}
