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

// retryStep is how long a step is left out. It grows each time that the step is given up.
var retryStep = wait.Backoff{First: 15 * time.Minute, Limit: 24 * time.Hour}

// retryTimedOut is how long a step is left out after one timeout, which a stalled connection
// or a busy controller would give too.
const retryTimedOut = time.Minute

// A Memory holds the [Steps] that one controller has failed at each of its
// addresses, so that later connections leave them out. A step is tried again after
// 15 minutes, and then at intervals that double up to a day, since the controller
// may have been restarting or may have been upgraded. One that has only timed out
// once is tried again after a minute.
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

// A history records the failures of the optional steps at one address.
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

// try calls op until it succeeds, or until it fails and no optional step can be the cause.
// It tells op which steps to leave out. Op returns the steps that it used or, if it fails,
// those that the failed command used. They are all within scope.
//
// A step is only suspected until op succeeds without it. If op fails without it too, the
// step was not the cause, and try forgets its failure.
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
			h.forgetSuspected(scope)
			return err
		}
		// The steps of a read share one command, so giving up the earlier ones has not
		// helped. Each step of Dial has a command of its own.
		if h.fail(suspect, weigh(suspect, err)) && scope != dialSteps {
			h.forgetSuspected(scope & (suspect - 1))
		}
	}
}

// An evidence says how well one failure shows that a controller lacks a step.
type evidence int

const (
	weak       evidence = iota // the controller may be restarting, and another try is cheap
	timedOut                   // it may be busy, but another try is slow
	conclusive                 // it has said so
)

// weigh judges a failure of step. A lost connection or an unusual status is weak. So is a
// timeout of the log's options, because they decide which entries a reader sees.
func weigh(step Steps, err error) evidence {
	for _, sign := range []error{
		nvme.StatusInvalidField, nvme.StatusConnectParameters, errors.ErrUnsupported, ErrDenied,
		nvme.ErrLogIncomplete, nvme.ErrLogTooLarge,
	} {
		if errors.Is(err, sign) {
			return conclusive
		}
	}
	if errors.Is(err, os.ErrDeadlineExceeded) && step != StepLogOptions {
		return timedOut
	}
	return weak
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

// fail records a failure, and reports whether the step is now given up. The second failure
// in a row always gives it up.
func (h *history) fail(step Steps, e evidence) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	f, again := h.steps[step]
	switch {
	case again || e == conclusive:
		f.givenUp++
		f.until = time.Now().Add(retryStep.After(f.givenUp))
	case e == timedOut:
		f.until = time.Now().Add(retryTimedOut)
	}
	if h.steps == nil {
		h.steps = make(map[Steps]failure)
	}
	h.steps[step] = f
	return again || e != weak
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

// forgetSuspected forgets the failures of those steps that are only suspected.
func (h *history) forgetSuspected(steps Steps) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for step, f := range h.steps {
		if step&steps != 0 && !f.confirmed {
			delete(h.steps, step)
		}
	}
}
