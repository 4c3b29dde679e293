package ccid2

import (
	"time"

	"github.com/dccptun/dccptun/stack/internal/cc"
	"github.com/dccptun/dccptun/stack/wire"
)

const (
	// minTimeout rides out scheduling delays on short paths; RFC 4341 §5 does
	// away with TCP's one second.
	minTimeout = 200 * time.Millisecond
	maxTimeout = 64 * time.Second
	maxBackoff = 9
)

// timer is the transmit timeout (RFC 6298). Halfway to it comes a probe: Linux
// has no delayed acknowledgements, and leaves a last odd packet unanswered.
type timer struct {
	srtt, rttvar time.Duration
	// sampled is the last packet sent when the last sample was taken: there is
	// one a window.
	sampled wire.Seq
	started cc.Time
	backoff uint8
	probed  bool
}

func (t *timer) sample(f *cc.Feedback) {
	switch {
	case t.srtt == 0:
		t.srtt, t.rttvar = f.RTT, f.RTT/2
	case f.Ack.After(t.sampled):
		t.rttvar += ((t.srtt - f.RTT).Abs() - t.rttvar) / 4
		t.srtt += (f.RTT - t.srtt) / 8
	default:
		return
	}
	t.sampled = f.GSS
}

func (t *timer) restart(now cc.Time) { t.started, t.probed = now, false }

// patience is how long an acknowledgement may take, before any backoff.
func (t *timer) patience(handshakeRTT time.Duration) time.Duration {
	srtt, rttvar := t.srtt, t.rttvar
	if srtt == 0 {
		if srtt = handshakeRTT; srtt == 0 {
			srtt = cc.DefaultRTT
		}
		rttvar = srtt / 2
	}
	return min(srtt+max(4*rttvar, srtt/4)+ackDelay+5*time.Millisecond, maxTimeout)
}

func (t *timer) timeout(handshakeRTT time.Duration) time.Duration {
	return min(max(2*t.patience(handshakeRTT), minTimeout)<<t.backoff, maxTimeout)
}

func (t *timer) deadline(handshakeRTT time.Duration) cc.Time {
	if t.probed {
		return t.started + t.timeout(handshakeRTT)
	}
	return t.started + min(t.patience(handshakeRTT)<<t.backoff, maxTimeout/2)
}
