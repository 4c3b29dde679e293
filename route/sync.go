package route

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// syncPause bounds the work that a host in constant change can cause.
	syncPause = 10 * time.Millisecond
	// retryPause follows a sync that failed.
	retryPause = time.Second
)

var errIPv6Egress = errors.New("native DCCP over IPv6 cannot leave this host: " +
	"grant CAP_NET_RAW (--cap-add NET_RAW), or make /proc/sys writable on Linux 6.17 or later, " +
	"or set the sysctl net.ipv6.conf.all.forwarding=1, which makes the host a router")

func subscribe() (*nl.NetlinkSocket, error) {
	socket, err := nl.Subscribe(unix.NETLINK_ROUTE,
		unix.RTNLGRP_LINK, unix.RTNLGRP_TC,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV4_NETCONF,
		unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_IPV6_NETCONF)
	if err != nil {
		return nil, netlinkRefused(err)
	}
	return socket, nil
}

// watch turns the kernel's notifications into requests for a sync.
func (s *Steering) watch() {
	for {
		messages, _, err := s.events.Receive()
		due := err != nil // notifications were lost
		for _, m := range messages {
			switch m.Header.Type {
			case unix.RTM_NEWROUTE, unix.RTM_NEWRULE, unix.RTM_DELRULE:
			case unix.RTM_DELROUTE:
				due = due || s.routed()
			case unix.RTM_NEWQDISC, unix.RTM_NEWTFILTER: // ours, or no concern of ours
			case unix.RTM_DELQDISC, unix.RTM_DELTFILTER:
				due = due || !s.kernel.sent(m.Header.Pid)
			default:
				due = true
			}
		}
		s.routes.clear()
		if due {
			s.requestSync()
		}
		if err != nil && !s.pause(syncPause) {
			return
		}
	}
}

func (s *Steering) requestSync() {
	select {
	case s.changed <- struct{}{}:
	default:
	}
}

// follow syncs whenever that is due.
func (s *Steering) follow() {
	for {
		select {
		case <-s.done:
			return
		case <-s.changed:
		}
		wait := syncPause
		if err := s.sync(); err != nil && !vanished(err) {
			wait = retryPause
			s.requestSync()
		}
		if !s.pause(wait) {
			return
		}
	}
}

// pause waits, and returns false if Close ends the wait.
func (s *Steering) pause(d time.Duration) bool {
	select {
	case <-s.done:
		return false
	case <-time.After(d):
		return true
	}
}

// sync reads the host's state and brings the device, its routes and every
// interface's filters into line with it.
func (s *Steering) sync() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return net.ErrClosed
	}
	starting := s.host.Load() == nil
	h, err := s.readHost()
	if err == nil {
		err = s.repairDevice(h)
	}
	if err != nil {
		if !vanished(err) { // the device's readers report that
			s.setWarnings(starting, []error{err})
		}
		return err
	}
	routeWarnings, routeErr := s.syncRoutes(h)
	if starting && routeErr != nil {
		return routeErr
	}
	filterWarnings, filterErr := s.syncFilters(h)
	warnings := slices.Concat(routeWarnings, filterWarnings, []error{routeErr, filterErr})
	if s.lacksIPv6Egress(h) && slices.ContainsFunc(h.prefixes(), isRemoteIPv6) {
		warnings = append(warnings, errIPv6Egress)
	}
	s.setWarnings(starting, warnings)
	s.host.Store(h)
	s.routes.clear()
	return errors.Join(routeErr, filterErr)
}

func isRemoteIPv6(p netip.Prefix) bool { return p.Addr().Is6() && p.Addr().IsGlobalUnicast() }

func (s *Steering) lacksIPv6Egress(h *host) bool {
	return !s.config.RawSockets && !h.forwards6[s.device]
}

func (s *Steering) setWarnings(starting bool, warnings []error) {
	next := map[string]bool{}
	for _, w := range warnings {
		if w == nil {
			continue
		}
		next[w.Error()] = true
		if !starting && !s.warnings[w.Error()] && s.config.Logger != nil {
			s.config.Logger.Warn("native DCCP is impaired", "cause", w)
		}
	}
	s.warnings = next
}

func (s *Steering) syncRoutes(h *host) (warnings []error, err error) {
	for _, a := range s.config.Addresses {
		var failure error
		switch {
		case h.assigned[a]:
			failure = fmt.Errorf("cannot route %v to %s: the host itself has that address; choose an unused one, or give no --address to serve the host's own", a, s.config.Device)
		case h.broadcasts[a]:
			failure = fmt.Errorf("cannot route %v to %s: it is a broadcast address here; choose an unused unicast one", a, s.config.Device)
		default:
			failure = s.addRoute(a)
		}
		if failure != nil {
			delete(h.served, a)
		}
		if errors.Is(failure, errNoIPv6) {
			warnings = append(warnings, failure)
		} else {
			err = errors.Join(err, failure)
		}
	}
	if s.routed() && len(h.served) == 0 && err == nil {
		return nil, errors.Join(warnings...)
	}
	return warnings, err
}

// syncFilters fails only if the device itself takes no filter: that is the
// kernel's lack, where any other interface's refusal is its own affair.
func (s *Steering) syncFilters(h *host) (warnings []error, err error) {
	prefixes := h.prefixes()
	for index, link := range h.links {
		failure := s.setFilters(link, s.filtersFor(h, link, prefixes))
		switch {
		case failure == nil || vanished(failure):
		case index != s.device:
			warnings = append(warnings, fmt.Errorf("DCCP that arrives on %s is not served: %w; see `tc filter show dev %[1]s ingress`", link.Attrs().Name, failure))
		case s.routed():
			warnings = append(warnings, fmt.Errorf("routed addresses need the host to forward to them: %w; %s", failure, loadModules))
		default:
			err = fmt.Errorf("cannot steer DCCP to %s: %w; %s, or use --address", s.config.Device, failure, loadModules)
		}
	}
	maps.DeleteFunc(s.installed, func(index int, _ filterSet) bool { return h.links[index] == nil })
	return warnings, err
}

const loadModules = "load the kernel modules sch_ingress, cls_bpf and act_mirred"

// filtersFor decides which destinations are taken from one interface.
func (s *Steering) filtersFor(h *host, link netlink.Link, prefixes []netip.Prefix) filterSet {
	index := link.Attrs().Index
	switch {
	case index == s.device: // from one of our addresses to another
		return compileFilters(prefixes, true)
	case link.Attrs().MasterIndex != 0: // its bridge or bond sees the packet next
		return nil
	case isLoopback(link) && s.routed():
		return nil
	case isLoopback(link):
		return compileFilters(prefixes, true)
	}
	return compileFilters(slices.DeleteFunc(slices.Clone(prefixes), func(p netip.Prefix) bool {
		return p.Addr().IsLoopback() || s.routed() && h.forwards(p.Addr(), index)
	}), false)
}
