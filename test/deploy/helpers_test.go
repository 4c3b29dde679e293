package deploy

import (
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/dccptun/dccptun/internal/testenv"
)

// buildPatience allows for compiling everything on a busy machine.
const buildPatience = 15 * time.Minute

// finish is Output for a program that may take longer than [testenv.Patience].
func finish(t *testing.T, p *testenv.Process) string {
	t.Helper()
	for late := time.Now().Add(buildPatience); !p.Exited() && time.Now().Before(late); {
		time.Sleep(50 * time.Millisecond)
	}
	return p.Output()
}

func writeFile(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// shipped returns the path of a file in deploy/.
func shipped(t *testing.T, name string) string { return testenv.RepoPath(t, "deploy", name) }

// between returns the text from the first start to the next end, without them.
func between(t *testing.T, text, start, end string) string {
	t.Helper()
	_, rest, _ := strings.Cut(text, start)
	found, _, ok := strings.Cut(rest, end)
	if !ok {
		t.Fatalf("nothing between %q and %q in:\n%s", start, end, text)
	}
	return found
}

func mustMatch(t *testing.T, text string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)" + pattern).MatchString(text) {
			t.Errorf("no match for %#q in:\n%s", pattern, text)
		}
	}
}

func mustFail(t *testing.T, p *testenv.Process, patterns ...string) {
	t.Helper()
	if p.Wait() == 0 {
		t.Errorf("no failure from %s", p)
	}
	mustMatch(t, p.Stdout()+p.Stderr(), patterns...)
}

// mustEcho has a "dccptun connect" send a line, and waits for it to come back.
func mustEcho(t *testing.T, connect *testenv.Process) {
	t.Helper()
	if _, err := io.WriteString(connect.Stdin, "hello\n"); err != nil {
		t.Fatal(err, connect)
	}
	connect.WaitFor("hello\n")
	connect.Output()
}
