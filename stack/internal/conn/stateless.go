package conn

import (
	"slices"

	"github.com/dccptun/dccptun/stack/internal/cc"
	"github.com/dccptun/dccptun/stack/internal/feature"
	"github.com/dccptun/dccptun/stack/wire"
)

// A server under a flood answers a Request from a connection that it then
// forgets (§8.1.4). When the client returns, it rebuilds that connection by
// replaying the Request: the real one from an Init Cookie, or else one made up
// from a Summary.

// Summary is the least that a server must know of a Request to carry on.
type Summary uint8

// SummaryBits is the width of a [Summary]. Its low four bits are the two CCIDs.
const SummaryBits = 6

const (
	summaryNoECN Summary = 1 << (4 + iota)
	summaryNoVectors
)

// Summary describes the Request that a server has just received.
func (c *Conn) Summary() (s Summary) {
	f := &c.features
	for _, l := range [...]feature.Location{local, remote} {
		// Zero leaves a CCID that the client did not mention to be proposed again.
		if f.Negotiated(l, feature.CCID) {
			s |= Summary(slices.Index(CCIDs, f.Value(l, feature.CCID))+1) << (2 * l)
		}
	}
	if f.On(remote, feature.ECNIncapable) {
		s |= summaryNoECN
	}
	if f.Negotiated(remote, feature.SendAckVector) && !f.On(remote, feature.SendAckVector) {
		s |= summaryNoVectors
	}
	return s
}

// Options returns those of a Request with the same effect. It turns on all that
// the CCIDs could ask for, since the client may have asked, and would not
// answer if we did so now. None of it does harm unasked.
func (s Summary) Options() (b []byte) {
	// The client's Change R is about our side.
	change := [...]wire.OptionType{local: wire.OptChangeR, remote: wire.OptChangeL}
	for _, sender := range [...]feature.Location{local, remote} {
		i := s >> (2 * sender) & 3
		if i == 0 {
			continue
		}
		b = feature.AppendChange(b, change[sender], feature.CCID, CCIDs[i-1])
		if CCIDs[i-1] != defaultCCID {
			b = feature.AppendChange(b, change[sender], feature.SendNDPCount, 1)
			b = feature.AppendChange(b, change[sender.Other()], feature.SendLossEventRate, 1)
		} else if sender == remote {
			b = feature.AppendChange(b, change[local], feature.SendAckVector, 1)
		}
	}
	if s&summaryNoECN != 0 {
		b = feature.AppendChange(b, change[remote], feature.ECNIncapable, 1)
	}
	if s&summaryNoVectors != 0 {
		return feature.AppendChange(b, change[remote], feature.SendAckVector, 0)
	}
	if i := s >> (2 * local) & 3; i > 0 && CCIDs[i-1] == defaultCCID {
		b = feature.AppendChange(b, change[remote], feature.SendAckVector, 1)
	}
	return b
}

// SetCookie gives the Response an Init Cookie, if the client's bytes pay for it.
func (c *Conn) SetCookie(cookie []byte) {
	c.handshake.offeredCookie = cookie
}

// Replay brings a server just started to where it was after it had answered
// request. It reports false if it would now refuse that.
func (c *Conn) Replay(now cc.Time, request *wire.Packet, in *Input, scratch *Output) bool {
	c.Receive(now, request, false, in)
	if c.end != nil {
		return false
	}
	c.Next(now, scratch)
	c.handshake.sentAt = 0
	return true
}

// amplification bounds what a server sends to an address that has not completed
// the handshake, and so may be forged, as a multiple of what came from it.
const amplification = 3

// earn credits a packet of such a peer, headers included.
func (c *Conn) earn(p *wire.Packet) {
	fixed := 12
	if !p.Short && c.cfg.Encap != wire.EncapNAT {
		fixed = 16
	}
	if p.Type == wire.Request {
		fixed += 4
	}
	c.allowance = min(c.allowance+amplification*int32(c.lowerHeaders()+fixed+len(p.Options)+len(p.Payload)), 1<<20)
}

// affords reports whether a Response with so much after its fixed fields may leave.
func (c *Conn) affords(n int) bool {
	return c.lowerHeaders()+c.headerLen(wire.Sync, 4)+(n+3)&^3 <= int(c.allowance)
}

// ResetLimiter is a [Host] that limits the rate of Resets to such peers (§8.1.3).
type ResetLimiter interface {
	AllowReset() bool
}

// spend takes back the packet at Buf[start:] unless it is paid for.
func (c *Conn) spend(out *Output, start int) bool {
	if limiter, ok := c.cfg.Host.(ResetLimiter); ok && out.Packet.Type == wire.Reset && !limiter.AllowReset() {
		out.Buf = out.Buf[:start]
		return false
	}
	cost := int32(c.lowerHeaders() + len(out.Buf) - start)
	if cost > c.allowance {
		out.Buf = out.Buf[:start]
		c.cfg.Host.Dropped(DropAmplification, 1)
		return false
	}
	c.allowance -= cost
	return true
}
