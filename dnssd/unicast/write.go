package unicast

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// An ownership says who has a name.
type ownership uint8

const (
	unused  ownership = iota // it has no records
	ours                     // it bears our mark
	foreign                  // it has records, and is left alone
)

// A writer makes the updates of one operation. All that it does to a name rests
// on a prerequisite, never on the answer to a query.
type writer struct {
	*Client
	zone  *zone
	stale *staleNames
	sizes listSizes
}

// written is what an update left on the server.
type written struct {
	plan        *plan
	addrs       []netip.Addr
	foreignHost bool          // the host name is another's, and has our addresses
	lease       time.Duration // zero for none
}

// is reports whether w, which may be nil, is of the instance with that name.
func (w *written) is(name dnssd.Name) bool { return w != nil && w.plan.name.Equal(name) }

// write puts p in place of old, which may be nil, in one update. It guesses whose
// the names are, and asks the server only if it was wrong. What is left to remove,
// or may be, is noted as stale.
func (w writer) write(ctx context.Context, p *plan, addrs []netip.Addr, old *written, hostIsOurs bool) (*written, error) {
	var name, host, former ownership // former is for the instance name that old had, if it differs
	renamed := old != nil && !old.plan.name.Equal(p.name)
	if renamed {
		former = ours
	} else if old != nil {
		name = ours
	}
	if !p.hasHost() {
		host = foreign
	} else if hostIsOurs {
		host = ours
	}

	if err := w.checkRoom(ctx, p, old); err != nil {
		return nil, err
	}

	for tries := 1; ; tries++ {
		u := &update{subject: p.name, lease: w.cfg.Lease}
		var left refs // of the former name
		if former == ours {
			left = w.readRefs(ctx, old.plan.name, w.stale.known(old.plan.name, old))
			w.erase(u, old.plan.name, left, nil)
		}
		t := w.stale.known(p.name, old)
		if name == ours {
			t = w.readRefs(ctx, p.name, t)
			w.erase(u, p.name, t, p)
		} else {
			u.requireNone(p.name, dnssd.TypeANY)
			t.unlink(u, p.name, p)
		}
		u.add(w.cfg.TTL, p.records...)
		switch host {
		case unused:
			u.requireNone(p.service.Host, dnssd.TypeANY)
		case ours:
			u.requireOnly(w.mark(p.service.Host))
			u.clear(p.service.Host, dnssd.TypeA, dnssd.TypeAAAA)
		}
		if host != foreign {
			u.add(w.cfg.TTL, w.hostRecords(p, addrs)...)
		}

		lease, err := w.send(ctx, w.zone, u)
		state := &written{p, addrs, host == foreign && p.hasHost(), lease}
		if err == nil {
			w.stale.settle(p.name, t, p.service.Host)
			if former == ours {
				w.stale.settle(old.plan.name, left, p.service.Host)
			} else if renamed {
				w.stale.enter(old) // it was gone already, but what points to it may not be
			}
			return state, nil
		} else if u.outcomeUnknown {
			w.stale.note(p.name, t.with(state))
			if former == ours {
				w.stale.note(old.plan.name, left)
			}
		}
		if !errors.Is(err, errPrerequisite) || tries == 3 {
			return nil, w.explain(ctx, p, err)
		}

		if name, err = w.probe(ctx, p.name); err != nil {
			return nil, err
		} else if name == foreign {
			return nil, w.conflict(p.name, "instance name")
		}
		if renamed {
			if former, err = w.probe(ctx, old.plan.name); err != nil {
				return nil, err
			}
		}
		if p.hasHost() {
			if host, err = w.probe(ctx, p.service.Host); err != nil {
				return nil, err
			} else if host == foreign && !w.resolvesTo(ctx, p.service.Host, addrs) {
				return nil, w.conflict(p.service.Host, "host name")
			}
		}
	}
}

// withdraw removes an instance, if it is ours, and what points to it.
func (w writer) withdraw(ctx context.Context, name dnssd.Name, t refs) error {
	u := &update{subject: name}
	w.erase(u, name, t, nil)
	_, err := w.send(ctx, w.zone, u)
	if errors.Is(err, errPrerequisite) {
		// Someone has deleted or taken the instance. What points to it may be left.
		u = &update{subject: name}
		u.requireNone(name, dnssd.TypeANY)
		for _, list := range t.lists {
			u.remove(dnssd.NewPTR(list, name))
		}
		err = w.try(ctx, u)
		for _, host := range t.hosts {
			u = &update{subject: host}
			u.requireOnly(w.mark(host))
			u.remove(dnssd.NewPTR(host, name))
			err = cmp.Or(err, w.try(ctx, u))
		}
	}
	return err
}

// try sends an update that has nothing to do if its prerequisites do not hold.
func (w writer) try(ctx context.Context, u *update) error {
	if _, err := w.send(ctx, w.zone, u); !errors.Is(err, errPrerequisite) {
		return err
	}
	return nil
}

// erase adds to u the removal of an instance of ours, but for the pointers to it
// that keep, which may be nil, has too.
func (w writer) erase(u *update, name dnssd.Name, t refs, keep *plan) {
	u.requireOnly(w.mark(name))
	u.clear(name, dnssd.TypeSRV, dnssd.TypeTXT, dnssd.TypePTR)
	if keep == nil {
		u.clear(name, typeDHCID)
	}
	t.unlink(u, name, keep)
}

// readRefs adds to t what the server says points to an instance name, which covers
// an earlier run. If the server does not say, the update goes ahead without.
func (w writer) readRefs(ctx context.Context, name dnssd.Name, t refs) refs {
	_, list := name.Cut()
	t.lists = including(t.lists, list)
	for _, r := range w.read(ctx, name, dnssd.TypeSRV, dnssd.TypePTR) {
		if sub, ok := r.PTR(); ok && sub.Within(list) {
			t.lists = including(t.lists, sub)
		}
		if srv, ok := r.SRV(); ok && srv.Target.Within(w.cfg.Domain) && !srv.Target.Equal(t.foreignHost) {
			t.hosts = including(t.hosts, srv.Target)
		}
	}
	return t
}

// release removes a host if it is ours and no instance uses it, be that one of
// this client or of another program with the same owner.
func (w writer) release(ctx context.Context, host dnssd.Name) error {
	u := &update{subject: host}
	u.requireOnly(w.mark(host))
	u.requireNone(host, dnssd.TypePTR)
	u.clear(host, dnssd.TypeA, dnssd.TypeAAAA, typeDHCID)
	return w.try(ctx, u)
}

// probe finds out whose a name is, with updates that change nothing. Unlike the
// answer to a query, their replies are signed and never come from a cache.
func (w writer) probe(ctx context.Context, name dnssd.Name) (ownership, error) {
	tests := [...]update{unused: {subject: name}, ours: {subject: name}}
	tests[unused].requireNone(name, dnssd.TypeANY)
	tests[ours].requireOnly(w.mark(name))
	for _, c := range []ownership{ours, unused} {
		if _, err := w.send(ctx, w.zone, &tests[c]); !errors.Is(err, errPrerequisite) {
			return c, err
		}
	}
	return foreign, nil
}

// resolvesTo reports whether host has addresses, all of them among addrs, as when an
// administrator or a DHCP server has entered this very machine.
func (w writer) resolvesTo(ctx context.Context, host dnssd.Name, addrs []netip.Addr) bool {
	found := false
	for _, t := range []dnssd.RecordType{dnssd.TypeA, dnssd.TypeAAAA} {
		a, err := w.signed().lookup(ctx, w.zone.servers[:1], newQuestion(host, t))
		if err != nil {
			return false
		}
		for _, r := range a.records {
			if addr, _ := r.Addr(); !slices.Contains(addrs, addr) {
				return false
			}
			found = true
		}
	}
	return found
}

// read returns those records of some types at name that the primary will tell
// within a second.
func (w writer) read(ctx context.Context, name dnssd.Name, types ...dnssd.RecordType) (records []dnssd.Record) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	for _, t := range types {
		a, _ := w.signed().lookup(ctx, w.zone.servers[:1], newQuestion(name, t))
		records = append(records, a.records...)
	}
	return records
}

func (w writer) conflict(name dnssd.Name, what string) error {
	return &Error{Server: w.zone.servers[0], Name: name, Err: fmt.Errorf(
		"%w: it belongs to another device or was entered by hand; choose another %s, or delete its records if that device is gone", ErrConflict, what)}
}
