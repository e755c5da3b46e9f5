package unicast

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

const (
	// maxLedger bounds the names that wait for a server to come back.
	maxLedger = 4096

	// maxTraces bounds the earlier traces of each kind, so that their removal fits in an update.
	maxTraces = 100
)

// traces are the places outside an instance name that may point to it.
type traces struct {
	lists, hosts []dnssd.Name
	borrowed     dnssd.Name // a host of the instance that is another's, and left alone
}

// including returns names with name among them.
func including(names []dnssd.Name, name dnssd.Name) []dnssd.Name {
	if slices.ContainsFunc(names, name.Equal) {
		return names
	}
	return append(slices.Clip(names), name)
}

// with returns t and the traces of w.
func (t traces) with(w *written) traces {
	t.lists, t.hosts = t.lists[max(0, len(t.lists)-maxTraces):], t.hosts[max(0, len(t.hosts)-maxTraces):]
	for _, list := range w.plan.lists() {
		t.lists = including(t.lists, list)
	}
	if w.borrowed {
		t.borrowed = w.plan.service.Host
	} else if w.plan.hasHost() {
		t.hosts = including(t.hosts, w.plan.service.Host)
	}
	return t
}

// unlink adds to u the removal of the pointers to name, but for those that keep,
// which may be nil, has too.
func (t traces) unlink(u *update, name dnssd.Name, keep *plan) {
	var kept []dnssd.Name
	if keep != nil {
		kept = append(keep.lists(), keep.service.Host)
	}
	for _, place := range slices.Concat(t.lists, t.hosts) {
		if !slices.ContainsFunc(kept, place.Equal) {
			u.remove(dnssd.NewPTR(place, name))
		}
	}
}

// A ledger holds what may be on the server beyond the states of the publications:
// what an update of unknown outcome wrote or let go of, and what is yet to be
// withdrawn. Only a reply takes something off it. Its keys are canonical.
type ledger struct {
	instances map[dnssd.Name]traces
	hosts     map[dnssd.Name]struct{} // that an instance has left
}

func newLedger() ledger {
	return ledger{make(map[dnssd.Name]traces), make(map[dnssd.Name]struct{})}
}

func (l *ledger) has(name dnssd.Name) bool {
	_, ok := l.instances[name.Canonical()]
	return ok
}

// known returns the traces of an instance, with those of w if it is of that name.
func (l *ledger) known(name dnssd.Name, w *written) traces {
	t := l.instances[name.Canonical()]
	if w.is(name) {
		t = t.with(w)
	}
	return t
}

// note replaces the traces of an instance.
func (l *ledger) note(name dnssd.Name, t traces) { l.instances[name.Canonical()] = t }

// enter notes w, which may be nil.
func (l *ledger) enter(w *written) {
	if w != nil {
		l.note(w.plan.name, l.known(w.plan.name, w))
	}
}

// settle takes off an instance that an update has dealt with, and enters the
// hosts that it had, but for the one that is in use.
func (l *ledger) settle(name dnssd.Name, t traces, inUse dnssd.Name) {
	delete(l.instances, name.Canonical())
	for _, host := range t.hosts {
		if !host.Equal(inUse) {
			l.hosts[host.Canonical()] = struct{}{}
		}
	}
}

// sweep removes from the server what is in the ledger and that no publication
// has or wants. It stops when the server is silent, and gives up what is refused.
// It keeps what gets SERVFAIL, as from a server that is still loading the zone or
// cannot reach the primary.
func (r *publisher) sweep(ctx context.Context) (failure error) {
	l := &r.ledger
	silent := false
	attempt := func(name dnssd.Name, remove func(context.Context, writer) error) (final bool) {
		limited, cancel := context.WithTimeoutCause(ctx, closeTimeout, fmt.Errorf("%w within %v", ErrUnreachable, closeTimeout))
		defer cancel()
		w, err := r.writer(limited)
		if err == nil {
			err = remove(limited, w)
		}
		if err != nil && ctx.Err() == nil {
			r.cfg.Logger.Warn("records may stay in DNS", "name", name, "err", err)
			failure, r.zone = cmp.Or(failure, fmt.Errorf("withdraw %v: %w", name, err)), nil
		}
		silent = errors.Is(err, ErrUnreachable) || ctx.Err() != nil
		return !silent && !errors.Is(err, ErrServerFailure)
	}
	defer forgetExcess(l.instances)
	defer forgetExcess(l.hosts)

	for name := range l.instances {
		if r.written[name] != nil || r.planned[name] != nil {
			continue
		}
		if attempt(name, func(ctx context.Context, w writer) error {
			l.note(name, w.traces(ctx, name, l.instances[name]))
			err := w.withdraw(ctx, name, l.instances[name])
			if err == nil {
				r.cfg.Logger.Info("withdrawn from DNS", "name", name)
			}
			return err
		}) {
			// The removal may have gone through despite an error, and a host in use is safe.
			l.settle(name, l.instances[name], dnssd.Name{})
		} else if silent {
			return failure
		}
	}
	for host := range l.hosts {
		if attempt(host, func(ctx context.Context, w writer) error { return w.release(ctx, host) }) {
			delete(l.hosts, host)
		} else if silent {
			break
		}
	}
	return failure
}

// forgetExcess keeps one part of a ledger within its bound.
func forgetExcess[V any](m map[dnssd.Name]V) {
	for name := range m {
		if len(m) <= maxLedger {
			return
		}
		delete(m, name)
	}
}
