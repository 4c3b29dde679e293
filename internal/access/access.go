// Package access decides which incoming Requests a daemon admits, by an ordered
// list of rules that can be replaced while packets flow.
package access

import (
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/dccptun/dccptun/stack/wire"
)

// PortRange is a range of DCCP ports, both ends included.
type PortRange struct{ First, Last uint16 }

// Rule allows or denies the Requests that match all of its lists. An empty list
// matches everything.
type Rule struct {
	Allow    bool
	From     []netip.Prefix
	Ports    []PortRange
	Services []wire.ServiceCode
}

// MatchesAll reports whether the rule leaves no Request to those after it.
func (r *Rule) MatchesAll() bool { return len(r.From)+len(r.Ports)+len(r.Services) == 0 }

func (r *Rule) matches(from netip.Addr, port uint16, service wire.ServiceCode) bool {
	return anyOf(r.From, func(p netip.Prefix) bool { return p.Contains(from) }) &&
		anyOf(r.Ports, func(p PortRange) bool { return p.First <= port && port <= p.Last }) &&
		anyOf(r.Services, func(c wire.ServiceCode) bool { return c == service })
}

func anyOf[T any](list []T, match func(T) bool) bool {
	return len(list) == 0 || slices.ContainsFunc(list, match)
}

// List holds the rules in force. The zero value allows everything.
type List struct{ rules atomic.Pointer[[]Rule] }

// Set replaces the rules.
func (l *List) Set(rules []Rule) { l.rules.Store(&rules) }

// Allows applies the first rule that matches a Request to a local port. With
// none, the Request is allowed.
func (l *List) Allows(from netip.Addr, port uint16, service wire.ServiceCode) bool {
	rules := l.rules.Load()
	if rules == nil {
		return true
	}
	// No prefix contains an address with a zone, so a link-local source would
	// slip past a rule that denies it.
	from = from.WithZone("").Unmap()
	for i := range *rules {
		if rule := &(*rules)[i]; rule.matches(from, port, service) {
			return rule.Allow
		}
	}
	return true
}
