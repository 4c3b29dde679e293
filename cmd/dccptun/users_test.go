package main

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dccptun/dccptun/internal/testenv"
)

const alice, bob, stranger, dccpGroup = 61001, 61002, 61003, 61000

func TestSocketIsClosedByDefault(t *testing.T) {
	t.Parallel()
	n := startNode(t, "")
	if mode := must(os.Stat(n.socket))(t).Mode(); mode != fs.ModeSocket|0o600 {
		t.Errorf("mode %v", mode)
	}
}

func TestMembersOfTheGroupShareTheDaemonButNotTheirConnections(t *testing.T) {
	t.Parallel()
	testenv.NeedRoot(t)
	n := startNode(t, fmt.Sprintf("socket_owner = 1\nsocket_group = %d\n%s", dccpGroup, echoOn7))
	mustDo(t, os.Chmod(filepath.Dir(n.socket), 0o755))
	var stat unix.Stat_t
	if mustDo(t, unix.Stat(n.socket, &stat)); stat.Uid != 1 || stat.Gid != dccpGroup || stat.Mode&0o777 != 0o660 {
		t.Errorf("owner %d, group %d, mode %o", stat.Uid, stat.Gid, stat.Mode)
	}
	as := func(id uint32, args ...string) *testenv.Process {
		return testenv.StartCmd(t, asUser(t, id, []uint32{dccpGroup}, append(args, "--socket", n.socket)...))
	}
	mustFail(t, testenv.StartCmd(t, asUser(t, stranger, nil, "status", "--socket", n.socket)), "join the group")
	mustFail(t, as(alice, "listen", "80"), "port 80 is for root")
	mustFail(t, as(alice, "capture"), "every user's packets")

	as(alice, "listen", "5001", "--echo").WaitFor("listening on")
	as(bob, "connect", "127.0.0.1:7", "--udp-port", n.udp, "-v").WaitFor("connected to")
	for id, want := range map[uint32]string{alice: "LISTEN *:5001", bob: "OPEN 127.0.0.1:"} {
		rows, _, _ := strings.Cut(as(id, "status").Output(), "\n\n")
		lines := strings.Split(rows, "\n")[1:]
		if len(lines) != 1 || !strings.Contains(strings.Join(strings.Fields(lines[0]), " "), want) {
			t.Errorf("user %d sees:\n%s", id, rows)
		}
	}
	mustMatch(t, n.start("status").Output(), `^LISTEN +\*:5001`, `^LISTEN +\*:7`, `OPEN .* 127.0.0.1:7 `)
}

func TestOrdinaryUsersCommandsFindTheirOwnDaemon(t *testing.T) {
	t.Parallel()
	ns, runtimeDir := testenv.NewNamespace(t), openDir(t)
	binary, setpriv := testenv.Binary(t), testenv.NeedTool(t, "setpriv")
	start := func(command string) *testenv.Process {
		// An empty /run hides any daemon that the machine itself has.
		cmd := asUser(t, 0, nil)
		cmd.Path, cmd.Args = "/bin/sh", []string{"sh", "-ec", fmt.Sprintf(
			"mount -t tmpfs -o mode=755 none /run; exec %s --reuid %d --regid %[2]d --clear-groups %s %s", setpriv, alice, binary, command)}
		cmd.Env, cmd.SysProcAttr.Unshareflags = append(os.Environ(), "XDG_RUNTIME_DIR="+runtimeDir), syscall.CLONE_NEWNS
		return ns.StartCmd(cmd)
	}
	mustFail(t, start("run"), "--no-tun")
	start("run --no-tun --udp 6511").WaitFor("socket=" + runtimeDir + "/dccptun/dccptun.sock")
	start("listen 7 --echo").WaitFor("listening on :7")
	c := start("connect 127.0.0.1:7")
	fmt.Fprintln(c.Stdin, "hi")
	c.WaitFor("hi\n")
}
