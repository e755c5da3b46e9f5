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
	// maxStaleNames bounds the names that wait for a server to come back.
	maxStaleNames = 4096

	// maxRefs bounds the earlier refs of each kind, so that their removal fits in an update.
	maxRefs = 100
)

// refs are the places outside an instance name that may point to it.
type refs struct {
	lists, hosts []dnssd.Name
	foreignHost  dnssd.Name // a host of the instance that is another's, and left alone
}

// including returns names with name among them.
func including(names []dnssd.Name, name dnssd.Name) []dnssd.Name {
	if slices.ContainsFunc(names, name.Equal) {
		return names
	}
	return append(slices.Clip(names), name)
}

// with returns t and the refs of w.
func (t refs) with(w *written) refs {
	t.lists, t.hosts = t.lists[max(0, len(t.lists)-maxRefs):], t.hosts[max(0, len(t.hosts)-maxRefs):]
	for _, list := range w.plan.lists() {
		t.lists = including(t.lists, list)
	}
	if w.foreignHost {
		t.foreignHost = w.plan.service.Host
	} else if w.plan.hasHost() {
		t.hosts = including(t.hosts, w.plan.service.Host)
	}
	return t
}

// unlink adds to u the removal of the pointers to name, but for those that keep,
// which may be nil, has too.
func (t refs) unlink(u *update, name dnssd.Name, keep *plan) {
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

// staleNames are the names that may have records on the server which no publication
// accounts for. Either an update with an unknown outcome touched them, or they are yet
// to be withdrawn. A name stays until the server has replied. The keys are canonical.
type staleNames struct {
	instances map[dnssd.Name]refs
	hosts     map[dnssd.Name]struct{} // that an instance has left
}

func newStaleNames() staleNames {
	return staleNames{make(map[dnssd.Name]refs), make(map[dnssd.Name]struct{})}
}

func (l *staleNames) has(name dnssd.Name) bool {
	_, ok := l.instances[name.Canonical()]
	return ok
}

// known returns the refs of an instance, with those of w if it is of that name.
func (l *staleNames) known(name dnssd.Name, w *written) refs {
	t := l.instances[name.Canonical()]
	if w.is(name) {
		t = t.with(w)
	}
	return t
}

// note replaces the refs of an instance.
func (l *staleNames) note(name dnssd.Name, t refs) { l.instances[name.Canonical()] = t }

// enter notes w, which may be nil.
func (l *staleNames) enter(w *written) {
	if w != nil {
		l.note(w.plan.name, l.known(w.plan.name, w))
	}
}

// settle takes off an instance that an update has dealt with, and enters the
// hosts that it had, but for the one that is in use.
func (l *staleNames) settle(name dnssd.Name, t refs, inUse dnssd.Name) {
	delete(l.instances, name.Canonical())
	for _, host := range t.hosts {
		if !host.Equal(inUse) {
			l.hosts[host.Canonical()] = struct{}{}
		}
	}
}

// removeStale removes from the server the stale names that no publication
// has or wants. It stops when the server is silent, and gives up what is refused.
// It keeps what gets SERVFAIL, as from a server that is still loading the zone or
// cannot reach the primary.
func (r *publisher) removeStale(ctx context.Context) (failure error) {
	l := &r.stale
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
			l.note(name, w.readRefs(ctx, name, l.instances[name]))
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

// forgetExcess keeps one map of stale names within its bound.
func forgetExcess[V any](m map[dnssd.Name]V) {
	for name := range m {
		if len(m) <= maxStaleNames {
			return
		}
		delete(m, name)
	}
}
