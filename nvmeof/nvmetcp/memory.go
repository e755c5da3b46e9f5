package nvmetcp

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/wait"
)

// maxRemembered bounds the addresses in a Memory.
const maxRemembered = 64

// retryStep is how long a step is left out, by how often it has been given up.
var retryStep = wait.Backoff{First: 15 * time.Minute, Limit: 24 * time.Hour}

// A Memory holds the [Steps] that one controller has failed at each of its
// addresses, so that later connections leave them out. A step is tried again after
// 15 minutes, and then at intervals that double up to a day, since the controller
// may have been restarting or may have been upgraded.
//
// The zero value is empty. A Memory is safe for concurrent use.
type Memory struct {
	mu     sync.Mutex
	byAddr map[netip.AddrPort]*history
}

// at returns the history of an address. A nil Memory gives a new one.
func (m *Memory) at(addr netip.AddrPort) *history {
	if m == nil {
		return new(history)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.byAddr[addr] == nil {
		if m.byAddr == nil || len(m.byAddr) == maxRemembered {
			m.byAddr = make(map[netip.AddrPort]*history)
		}
		m.byAddr[addr] = new(history)
	}
	return m.byAddr[addr]
}

// A history is how the optional steps have fared at one address.
type history struct {
	mu    sync.Mutex
	steps map[Steps]failure
}

// A failure describes a step that has not worked since it last failed.
type failure struct {
	givenUp   int       // how often
	until     time.Time // the step is left out until then
	confirmed bool      // a call has succeeded without it
}

// errConnectionSpent says that only a new Client can make the next try.
var errConnectionSpent = errors.New("the connection has ended")

// try calls op until it succeeds, or fails with no optional step to blame. Op is
// told which steps to leave out. It returns those that it used or, if it fails,
// those that the failed command used. They are all within scope.
//
// A step is only suspected until op succeeds without it. If op fails all the same,
// the controller was at fault as a whole, and the suspicion is dropped.
func (h *history) try(ctx context.Context, scope Steps, op func(without Steps) (used Steps, err error)) error {
	// Each step is given up once for each set of later ones. This bounds the tries
	// even if other clients change the history meanwhile.
	const maxTries = 64
	for tries := 1; ; tries++ {
		without := h.lacks()
		used, err := op(without)
		suspect := (used &^ without).first()
		switch {
		case err == nil:
			h.succeed(used&^without, without&scope)
			return nil
		case ctx.Err() != nil, errors.Is(err, errConnectionSpent):
			return err
		case suspect == 0, tries == maxTries:
			h.acquit(scope)
			return err
		}
		// The steps of a read share a command, so giving up the earlier ones has
		// not helped. Those of Dial each have their own.
		if h.fail(suspect, conclusive(suspect, err)) && scope != dialSteps {
			h.acquit(scope & (suspect - 1))
		}
	}
}

// conclusive reports whether one failure is enough to give a step up. A lost
// connection or an unusual status may be a restart, and is cheap to try again.
// Silence is not, but the log's options decide which entries a reader sees.
func conclusive(step Steps, err error) bool {
	for _, sign := range []error{
		nvme.StatusInvalidField, nvme.StatusConnectParameters, errors.ErrUnsupported, ErrDenied,
		nvme.ErrLogIncomplete, nvme.ErrLogTooLarge,
	} {
		if errors.Is(err, sign) {
			return true
		}
	}
	return errors.Is(err, os.ErrDeadlineExceeded) && step != StepLogOptions
}

// lacks returns the steps to leave out now.
func (h *history) lacks() (all Steps) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for step, f := range h.steps {
		all |= step.when(time.Now().Before(f.until))
	}
	return all
}

// fail records a failure, and reports whether the step is given up, as it is at
// the second in a row.
func (h *history) fail(step Steps, conclusive bool) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	f, again := h.steps[step]
	if again || conclusive {
		f.givenUp++
		f.until = time.Now().Add(retryStep.After(f.givenUp))
	}
	if h.steps == nil {
		h.steps = make(map[Steps]failure)
	}
	h.steps[step] = f
	return again || conclusive
}

// succeed records a call that worked with some steps and without others.
func (h *history) succeed(with, without Steps) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for step, f := range h.steps {
		if step&with != 0 {
			delete(h.steps, step)
		} else if step&without != 0 {
			f.confirmed = true
			h.steps[step] = f
		}
	}
}

// acquit forgets the failures of those steps that are only suspected.
func (h *history) acquit(steps Steps) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for step, f := range h.steps {
		if step&steps != 0 && !f.confirmed {
			delete(h.steps, step)
		}
	}
}
