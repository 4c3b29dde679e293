// Package docs keeps the manual true to the code.
package docs

import (
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/dccptun/dccptun/internal/testenv"
)

var (
	declaration = regexp.MustCompile(`(?m)^func (Test\w+)\(`)
	mention     = regexp.MustCompile(`\bTest[A-Z]\w*`)
)

func TestEveryTestThatTheProtocolPageNamesExists(t *testing.T) {
	repo, declared := os.DirFS(testenv.RepoPath(t, ".")), map[string]bool{}
	err := fs.WalkDir(repo, ".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, "_test.go") {
			return err
		}
		source, err := fs.ReadFile(repo, path)
		for _, match := range declaration.FindAllSubmatch(source, -1) {
			declared[string(match[1])] = true
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	page, err := fs.ReadFile(repo, "docs/protocol.md")
	names := mention.FindAllString(string(page), -1)
	if len(names) == 0 {
		t.Fatalf("the page names no test: %v", err)
	}
	for _, name := range names {
		if !declared[name] {
			t.Errorf("docs/protocol.md names %s, which does not exist", name)
		}
	}
}
