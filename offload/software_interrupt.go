package offload

import (
	"fmt"
	"runtime"
	"time"

	"github.com/nvmfkit/nvmfkit/offload/internal/ring"
)

// A drive without an interrupt is polled pollSpins times in a row, and then
// with pauses that grow up to pollPause.
const (
	pollSpins = 64
	pollPause = time.Millisecond
)

// expectCompletions starts the timeout and, without an interrupt, the polling.
// The timer is set once for many commands, and corrects itself when it fires.
func (d *driveQueue) expectCompletions() {
	if !d.timing {
		d.timing = true
		d.timer.Reset(d.cfg.Timeout)
	}
	if d.cfg.Interrupt == nil {
		select {
		case d.busy <- struct{}{}:
		default:
		}
	}
}

// watch waits for the drive until it fails or is removed.
func (d *driveQueue) watch() {
	s := d.srq
	pause := time.NewTimer(pollPause)
	pause.Stop()
	defer pause.Stop()
	for misses := 0; ; {
		connected, expired := true, false
		select {
		case <-d.quit:
			return
		case _, connected = <-d.cfg.Interrupt:
		case <-d.timer.C:
			expired = true
		case <-d.busy:
		case <-pause.C:
		}

		s.mu.Lock()
		if !connected {
			d.fail(PCIError, fmt.Errorf("offload: %w", ring.ErrGone))
		}
		found := d.reap()
		if expired {
			d.checkTimeout()
		}
		running, outstanding := d.running(), d.outstanding()
		s.unlock()

		if misses++; found || !outstanding {
			misses = 0
		}
		switch {
		case !running:
			return
		case d.cfg.Interrupt != nil || !outstanding:
		case misses < pollSpins:
			runtime.Gosched()
			pause.Reset(0)
		default:
			pause.Reset(min(time.Duration(misses)*time.Microsecond, pollPause))
		}
	}
}

func (d *driveQueue) checkTimeout() {
	now, oldest := time.Now(), time.Duration(-1)
	for _, slot := range d.slots {
		if !slot.since.IsZero() {
			oldest = max(oldest, now.Sub(slot.since))
		}
	}
	switch {
	case oldest < 0:
		d.timing = false
	case oldest >= d.cfg.Timeout:
		d.failTimeout()
	default:
		d.timer.Reset(d.cfg.Timeout - oldest)
	}
}
