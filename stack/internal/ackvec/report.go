package ackvec

import "github.com/dccptun/dccptun/stack/wire"

// Report is a view of what one received packet says about ours.
type Report struct {
	Ack wire.Seq
	// Options are all of the packet's; the two flags say which are among them.
	Options               []byte
	HasVector, HasDropped bool
}

// eachByte visits the data of all options of a kind as one string, until visit
// returns false.
func (r *Report) eachByte(low, high wire.OptionType, visit func(byte) bool) {
	for o, rest, ok := wire.NextOption(r.Options); ok; o, rest, ok = wire.NextOption(rest) {
		if o.Type < low || o.Type > high {
			continue
		}
		for _, c := range o.Data {
			if !visit(c) {
				return
			}
		}
	}
}

// eachReceived visits the Ack Vector's runs of received packets, newest first.
func (r *Report) eachReceived(visit func(first, last wire.Seq, marked bool) bool) {
	last := r.Ack
	r.eachByte(wire.OptAckVector0, wire.OptAckVector1, func(c byte) bool {
		first := last.Add(-int64(c & 0x3f))
		more := c>>6 > stateMarked || visit(first, last, c>>6 == stateMarked)
		last = first.Add(-1)
		return more
	})
}

// eachDropped visits the Drop Blocks, newest first.
func (r *Report) eachDropped(visit func(first, last wire.Seq, why DropCode)) {
	last := r.Ack
	r.eachByte(wire.OptDataDropped, wire.OptDataDropped, func(c byte) bool {
		first := last.Add(-int64(c))
		if c&0x80 != 0 {
			first = last.Add(-int64(c & 0xf))
			visit(first, last, DropCode(c>>4&7))
		}
		last = first.Add(-1)
		return true
	})
}

func (r *Report) received(seq wire.Seq) bool {
	found := seq == r.Ack
	if !found && r.HasVector {
		r.eachReceived(func(first, last wire.Seq, _ bool) bool {
			found = seq.Within(first, last)
			return seq.Before(first)
		})
	}
	return found
}
