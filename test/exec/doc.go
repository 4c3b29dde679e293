// Package exec tests `dccptun exec` from outside, with real programs and against Linux.
package exec
