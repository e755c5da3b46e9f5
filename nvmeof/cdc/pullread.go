package cdc

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// errOvertaken says that a log was read before a de-registration that it would undo.
var errOvertaken = errors.New("the DDC de-registered entries while its log was read")

// read reads and stores the DDC's log. If the CDC itself refuses the log, read keeps the
// connection and tries again, because the DDC is still there and its entries should not be
// marked NCC.
func (f *follower) read(ctx context.Context, src source) error {
	for {
		again, err := f.readOnce(ctx, src)
		if !again || !f.retry(ctx, err) || !src.client.Controller().Persistent && src.client.Err() != nil {
			return err
		}
	}
}

// readOnce reads and stores the log once. It also reports whether the failure was the CDC's
// own, so that another try may succeed.
func (f *follower) readOnce(ctx context.Context, src source) (again bool, err error) {
	overtaken, end := f.registry.beginRead(src.owner)
	defer end()
	log, err := src.client.ReadLog(ctx, nvmetcp.LogOptions{All: true})
	if err != nil {
		return errors.Is(err, nvmetcp.ErrNoResources), err
	}
	err = f.storeLog(ctx, src, log, overtaken)
	return err != nil, err
}

// beginRead notes that the log of an NQN is being pulled, until end is called. The function
// overtaken reports whether the log would undo a change that has been made since then.
func (r *registry) beginRead(nqn fabrics.NQN) (overtaken func() bool, end func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	m := r.member(nqn)
	m.users++
	m.reading++
	before := m.removals
	overtaken = func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return m.removals != before
	}
	return overtaken, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		m.users--
		if m.reading--; m.reading == 0 {
			m.read.Notify()
		}
		r.dropIfUnused(m)
	}
}

// storeLog stores a log as the entries of the pull's contributor (§8.3.2.2.2).
func (f *follower) storeLog(ctx context.Context, src source, log nvmetcp.Log, overtaken func() bool) error {
	if len(log.Skipped) > 0 {
		f.cfg.Logger.Warn("entries skipped", "nqn", src.owner, "count", len(log.Skipped), "first", log.Skipped[0])
	}
	entries := slices.DeleteFunc(log.Entries, func(e fabrics.Entry) bool { return e.Kind == fabrics.CurrentDiscovery })
	for i, e := range entries {
		entries[i] = endpoint.Plain(e)
	}
	log.Entries = entries
	peer := nvmetcp.Peer{
		Remote: src.request.Addr, Local: src.client.LocalAddr(), Host: fabrics.HostFor(src.owner),
		Discovery: true, Persistent: src.client.Controller().Persistent, Proof: src.proof,
	}
	ctx, cancel := context.WithTimeout(ctx, hookTimeout)
	defer cancel()
	if err := f.allowRegister(ctx, peer, nvmetcp.Registration{Entity: src.owner, Entries: entries}); err != nil {
		if f.failures == 0 || f.worked {
			f.registry.audit.add(AuditRefusal, peer, "pull of %d entries: %v", len(entries), err)
		}
		return err
	}

	var replaced []*pull
	return f.registry.change(ctx, src.owner, edit{
		apply: func(all []Contributor, connected func(origin) bool) ([]Contributor, error) {
			if overtaken() {
				return nil, errOvertaken
			}
			var origins []origin
			replaced, origins = f.samePort(src, log, all)
			f.mu.Lock()
			src.request = f.asAsked(src.request, append(replaced, f.pull)...)
			asked := f.pull.ddcAsked()
			f.mu.Unlock()
			f.markConnected(src)
			return pulled(all, src.request, asked, entries, func(o origin) bool {
				return slices.Contains(origins, o) || f.isAt(o, src.request)
			}, connected)
		},
		done: func(changed bool) {
			instance, info := f.claim(src, log, replaced), src.client.Controller()
			f.registry.seen.see(Endpoint{NQN: src.owner, Role: fabrics.DDC, Name: cmp.Or(instance, info.Model), Version: info.Firmware}, netip.Addr{})
			if changed {
				f.registry.audit.add(AuditRegistration, peer, "pulled %d entries", len(entries))
			}
		},
	})
}

// isAt reports whether o was pulled where r asks.
func (c *CDC) isAt(o origin, r PullRequest) bool {
	return o.pull == r.Addr && c.sameMachine(PullRequest{Addr: o.pull, Link: o.link}, r)
}

// samePort returns the other pulls that lead to the same log as src, and the origins under
// which they and this one have stored it. Pulls that only share the NQN may lead to
// partners, each with its own paths.
func (f *follower) samePort(src source, log nvmetcp.Log, all []Contributor) (others []*pull, origins []origin) {
	f.mu.Lock()
	defer f.mu.Unlock()
	p := f.pull
	for q := range f.pulls {
		if q.owner != src.owner {
			continue
		}
		named := p.instance != "" && p.instance == q.instance
		// A log of all entries (ALLSUB) is the same through every port of a controller. But
		// two controllers may happen to serve the same log, so the two ends must also
		// appear to be one controller.
		whole := log.Honored.All && q.last.Honored.All && (named || log.Generation == q.last.Generation) &&
			slices.ContainsFunc(all, func(c Contributor) bool { return c.origin() == q.origin && same(c.Entries, log.Entries) })
		if q == p || whole || named && p.began == q.began || f.isAt(q.origin, src.request) {
			if origins = append(origins, q.origin); q != p {
				others = append(others, q)
			}
		}
	}
	return others, origins
}

// claim records that the pull has succeeded, and has it take over from the other pulls of
// the same port. It returns the instance name of the DDC, if that is known.
func (f *follower) claim(src source, log nvmetcp.Log, others []*pull) (instance string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	p := f.pull
	p.owner, p.origin, p.otherOwners, p.err = src.owner, src.origin(), nil, nil
	f.worked = true
	p.last = nvmetcp.Log{Generation: log.Generation, Honored: log.Honored}
	delete(f.untried, p)
	if _, running := f.pulls[p]; !running {
		return p.instance // the one that has taken over from it will do the rest
	}
	for _, q := range others {
		f.takeOver(p, q)
	}
	return p.instance
}
