package proxy

import (
	"github.com/dccptun/dccptun/internal/socket"
	"github.com/dccptun/dccptun/stack"
)

// post sends an event of the relay's own.
func (o *outlet) post(event *socket.Event) {
	if event.Event == socket.EventReply {
		o.note(event, maxNotes)
	} else {
		o.note(event, maxNotes/2)
	}
	o.kick()
}

func (o *outlet) note(event *socket.Event, limit int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.notes) >= limit {
		o.missed++
		return
	}
	o.notes = appendEvent(o.notes, event)
}

func (o *outlet) gatherNotes() {
	o.mu.Lock()
	defer o.mu.Unlock()
	b := o.buf
	if o.missed > 0 {
		b.frames = appendEvent(b.frames, &socket.Event{Event: socket.EventMissed, Count: o.missed})
	}
	b.frames = append(b.frames, o.notes...)
	o.notes, o.missed = nil, 0
}

// appendEvents frames the stack's events. Each run of fates shares one frame.
func (o *outlet) appendEvents(events []stack.Event) {
	frames := o.buf.frames
	for len(events) > 0 {
		run := 0
		for run < len(events) && events[run].Kind == stack.EventFate {
			run++
		}
		switch e := &events[0]; {
		case run > 0:
			frames = socket.AppendHeader(frames, socket.KindFates, 0, run*socket.FateSize)
			for i := range run {
				frames = socket.AppendFate(frames, events[i].ID, fateOf(events[i].Fate))
			}
		case e.Kind == stack.EventRate:
			frames = appendEvent(frames, &socket.Event{Event: socket.EventRate, Rate: new(e.Rate), RTT: new(socket.Seconds(e.RTT.Seconds()))})
		case e.Kind == stack.EventMissed:
			frames = appendEvent(frames, &socket.Event{Event: socket.EventMissed, Count: e.Missed})
		case e.Kind == stack.EventMaxDatagram && o.relay.reportMaxDatagram:
			frames = appendEvent(frames, &socket.Event{Event: socket.EventMaxDatagram, MaxDatagram: e.MaxDatagram})
		}
		events = events[max(run, 1):]
	}
	o.buf.frames = frames
}

func appendEvent(frames []byte, event *socket.Event) []byte {
	frames, _ = socket.AppendJSON(frames, event) // our events are small, and always encode
	return frames
}

func fateOf(fate stack.Fate) socket.Fate {
	switch fate {
	case stack.FateAcknowledged:
		return socket.FateAcknowledged
	case stack.FateLost:
		return socket.FateLost
	case stack.FateExpired:
		return socket.FateExpired
	case stack.FateDropped:
		return socket.FateDropped
	case stack.FateDiscarded:
		return socket.FateDiscarded
	default:
		return socket.FateUnknown
	}
}
