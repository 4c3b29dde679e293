package docs

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/dccptun/dccptun/internal/testenv"
)

var (
	fenced   = regexp.MustCompile("(?ms)^ *```.*?^ *```")
	codeSpan = regexp.MustCompile("`[^`\n]*`")
	// A link is inline, or defines a reference.
	link    = regexp.MustCompile(`(?m)\]\(([^)\s]+)\)|^\[[^\]]+\]: +(\S+)`)
	heading = regexp.MustCompile(`(?m)^#+ +(.+)$`)
	// GitHub leaves these out of a heading's anchor.
	punctuation = regexp.MustCompile(`[^\pL\pN_ -]`)
)

func anchors(page []byte) (names []string) {
	for _, match := range heading.FindAllSubmatch(fenced.ReplaceAll(page, nil), -1) {
		name := punctuation.ReplaceAllString(strings.ToLower(string(match[1])), "")
		names = append(names, strings.ReplaceAll(name, " ", "-"))
	}
	return names
}

func resolves(repo fs.FS, from, target string) bool {
	file, anchor, hasAnchor := strings.Cut(target, "#")
	if file != "" {
		from = path.Join(path.Dir(from), file)
	}
	if !hasAnchor {
		_, err := fs.Stat(repo, from)
		return err == nil
	}
	page, err := fs.ReadFile(repo, from)
	return err == nil && slices.Contains(anchors(page), anchor)
}

// brokenLinks follows the relative links of every Markdown file, and counts them.
func brokenLinks(t *testing.T, repo fs.FS) (broken []string, followed int) {
	t.Helper()
	err := fs.WalkDir(repo, ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && name != "." && strings.HasPrefix(entry.Name(), ".") {
			return fs.SkipDir
		}
		if err != nil || path.Ext(name) != ".md" {
			return err
		}
		page, err := fs.ReadFile(repo, name)
		for _, match := range link.FindAllSubmatch(codeSpan.ReplaceAll(fenced.ReplaceAll(page, nil), nil), -1) {
			if target := string(match[1]) + string(match[2]); !strings.Contains(target, ":") {
				if followed++; !resolves(repo, name, target) {
					broken = append(broken, fmt.Sprintf("%s: %s", name, target))
				}
			}
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return broken, followed
}

func TestEveryRelativeLinkAndAnchorResolves(t *testing.T) {
	broken, followed := brokenLinks(t, os.DirFS(testenv.RepoPath(t, ".")))
	if followed == 0 || len(broken) > 0 {
		t.Errorf("of %d links, these lead nowhere:\n%s", followed, strings.Join(broken, "\n"))
	}
}

func TestAMissingFileOrAnchorIsNoticed(t *testing.T) {
	broken, _ := brokenLinks(t, fstest.MapFS{
		"a.md":   {Data: []byte("# Top\n[1](d/b.md#the-flag---x) [2](#top) [`3`](gone.md) [4](d/b.md#comment) `[5](code)`\n\n[6]: d/b.md#gone\n")},
		"d/b.md": {Data: []byte("## The flag, `--x`\n[7](../a.md) [8](../../a.md) [9](https://example.org)\n```\n# comment\n```\n")},
	})
	if want := []string{"a.md: gone.md", "a.md: d/b.md#comment", "a.md: d/b.md#gone", "d/b.md: ../../a.md"}; !slices.Equal(broken, want) {
		t.Errorf("got %q, want %q", broken, want)
	}
}
