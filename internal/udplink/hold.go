package udplink

import (
	"context"
	"fmt"
	"net/netip"
	"time"
)

const (
	// HoldTime is how long [Link.Hold] keeps a port: enough for two people to
	// exchange an offer and an answer by hand.
	HoldTime = 10 * time.Minute
	maxHolds = 256
	// refreshInterval is well within the 30 s for which many NATs keep a mapping.
	refreshInterval = 15 * time.Second
)

// ErrTooManyHolds is [Link.Hold]'s refusal.
var ErrTooManyHolds = fmt.Errorf("the limit of %d UDP ports held for offers and answers is reached; each is freed after %v", maxHolds, HoldTime)

// Mapping is a held port.
type Mapping struct {
	Port uint16
	// Local is the address from which the STUN server was asked, and Public is
	// where it saw the port. Both are unset without a server.
	Local  netip.Addr
	Public netip.AddrPort
}

// hold owns one reference to its port. It is guarded by Link.mu.
type hold struct {
	timer   *time.Timer
	expires time.Time
}

// Hold keeps a UDP port open for [HoldTime], for a connection or an invitation
// that will name it as its local port. Number 0 picks a free one. Given a STUN
// server, it learns the port's public address, and keeps the NAT's mapping alive.
func (l *Link) Hold(ctx context.Context, number uint16, server netip.AddrPort) (Mapping, error) {
	p, err := l.acquire(number, netip.Addr{})
	if err != nil {
		return Mapping{}, err
	}
	defer l.release(p)
	mapping := Mapping{Port: p.number}
	if server.IsValid() {
		if mapping.Local, mapping.Public, err = l.askSTUN(ctx, p, server); err != nil {
			return Mapping{}, err
		}
	}
	return mapping, l.extendHold(p)
}

func (l *Link) extendHold(p *port) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	h := l.holds[p]
	if h == nil {
		if len(l.holds) >= maxHolds {
			return ErrTooManyHolds
		}
		p.references++
		h = &hold{timer: time.AfterFunc(refreshInterval, func() { l.refresh(p, time.Now()) })}
		l.holds[p] = h
	}
	h.expires = time.Now().Add(HoldTime)
	return nil
}

// refresh keeps a held port's mapping alive, or ends the hold if its time is up.
func (l *Link) refresh(p *port, now time.Time) {
	l.mu.Lock()
	h := l.holds[p]
	if h == nil || l.closed.Load() {
		l.mu.Unlock()
		return
	}
	expired := !now.Before(h.expires)
	if expired {
		delete(l.holds, p)
	} else {
		h.timer.Reset(refreshInterval)
	}
	l.mu.Unlock()

	if expired {
		p.stun.Store(nil)
		l.release(p)
	} else if client := p.stun.Load(); client != nil {
		_ = client.send(l) // the next refresh tries again
	}
}
