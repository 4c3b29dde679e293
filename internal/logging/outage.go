package logging

import (
	"log/slog"
	"sync"
	"time"
)

// quiet is how long something must have gone without failing before its next
// failure is news again.
const quiet = time.Minute

// Outage logs a failure that repeats, such as a backend that is down, once. The
// zero value is ready to use.
type Outage struct {
	mu   sync.Mutex
	last time.Time
}

// Report logs a warning if this failure starts an outage, and otherwise a debug
// record.
func (o *Outage) Report(log *slog.Logger, message string, args ...any) {
	o.mu.Lock()
	news := o.last.IsZero() || time.Since(o.last) > quiet
	o.last = time.Now()
	o.mu.Unlock()
	if news {
		log.Warn(message, args...)
	} else {
		log.Debug(message, args...)
	}
}
