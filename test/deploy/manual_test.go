package deploy

import (
	"regexp"
	"strings"
	"testing"

	"github.com/dccptun/dccptun/internal/testenv"
)

func TestTroubleshootingQuotesMessagesThatTheProgramHas(t *testing.T) {
	t.Parallel()
	program := readFile(t, testenv.Binary(t))
	tables := between(t, readFile(t, testenv.RepoPath(t, "docs", "troubleshooting.md")), "| message |", "| symptom |")
	rows := regexp.MustCompile("(?m)^\\| `([^`]+)` \\|").FindAllStringSubmatch(tables, -1)
	if len(rows) == 0 {
		t.Error("no messages")
	}
	for _, row := range rows {
		for part := range strings.SplitSeq(row[1], "…") {
			if !strings.Contains(program, strings.Trim(part, " ;")) {
				t.Errorf("the program never says %q", part)
			}
		}
	}
}
