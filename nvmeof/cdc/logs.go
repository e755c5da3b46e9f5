package cdc

import (
	"cmp"
	"slices"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// A page is one generation of a log, with who registered each entry. Once it is
// published it never changes, and every filtered read shares it.
type page[E interface{ Equal(E) bool }] struct {
	entries []E
	owners  [][]fabrics.NQN // of each entry
}

func newPage[E interface{ Equal(E) bool }](size int) page[E] {
	return page[E]{make([]E, 0, size), make([][]fabrics.NQN, 0, size)}
}

func (p *page[E]) add(e E, owners []fabrics.NQN) {
	p.entries, p.owners = append(p.entries, e), append(p.owners, owners)
}

// update makes p the page next, and reports whether that is a change.
func (p *page[E]) update(next page[E]) bool {
	same := p.entries != nil && // the first is one even if empty, since it brings the filter
		slices.EqualFunc(p.entries, next.entries, E.Equal) && slices.EqualFunc(p.owners, next.owners, slices.Equal)
	if !same {
		*p = next
	}
	return !same
}

// test returns the test of an entry's index, which passes what peer registered and
// what visible passes for any owner.
func (p page[E]) test(peer fabrics.NQN, visible func(E, fabrics.NQN) bool) func(int) bool {
	return func(i int) bool {
		return slices.ContainsFunc(p.owners[i], func(owner fabrics.NQN) bool { return owner == peer || visible(p.entries[i], owner) })
	}
}

// publish brings the server's logs up to date. Callers that come together share
// the work: the first does it for all.
func (r *registry) publish() {
	r.publishing.Lock()
	defer r.publishing.Unlock()
	r.mu.Lock()
	stale, used := r.stale, r.used
	r.stale.entries, r.stale.hosts = false, false
	var states []state
	for _, m := range r.members {
		if stale.entries && len(m.record.Entries) > 0 || stale.hosts && len(m.record.Hosts) > 0 {
			states = append(states, state{m.record, m.conns > 0})
		}
	}
	r.mu.Unlock()

	var err error
	if stale.entries {
		err = r.setEntries(merge(states, used.entries))
	}
	if stale.hosts {
		err = cmp.Or(err, r.setHosts(listHosts(states, used.hosts)))
	}
	if err != nil {
		r.report(err)
	}
}

// merge returns the discovery log. An entry that several DDCs describe alike
// appears once, and is marked NCC only if none of them is connected (Figure 294).
// Entries that differ all appear, since no DDC may overrule another.
func merge(states []state, size int) page[fabrics.Entry] {
	log := newPage[fabrics.Entry](size)
	first := make(map[endpoint.Key]int, size)
	others := make(map[string]int) // the few that differ from the first with their key
	for _, s := range states {
		owner := []fabrics.NQN{s.record.NQN} // shared, and so full that append copies it
		for _, e := range s.record.Entries {
			next := len(log.entries)
			i := place(first, endpoint.KeyOf(e), next)
			if i != next && !endpoint.Plain(log.entries[i]).Equal(e) {
				i = place(others, wireForm(e), next)
			}
			if i == next {
				e.NotConnected = !s.connected
				log.add(e, owner)
			} else if owners := log.owners[i]; owners[len(owners)-1] != s.record.NQN {
				log.entries[i].NotConnected = log.entries[i].NotConnected && !s.connected
				log.owners[i] = append(owners, s.record.NQN)
			}
		}
	}
	return log
}

// place returns the place that a key has in index, or else gives it next.
func place[K comparable](index map[K]int, key K, next int) int {
	if i, ok := index[key]; ok {
		return i
	}
	index[key] = next
	return next
}

func wireForm(e fabrics.Entry) string { return string(nvme.AppendEntry(nil, &e, true)) }

// listHosts returns the host discovery log.
func listHosts(states []state, size int) page[fabrics.HostEntry] {
	log := newPage[fabrics.HostEntry](size)
	for _, s := range states {
		owner := []fabrics.NQN{s.record.NQN}
		for _, h := range s.record.Hosts {
			h.NotConnected = !s.connected
			log.add(h, owner)
		}
	}
	return log
}

// setEntries serves log. Where there is a filter, a change of owner alone can
// change a view, and so is a new generation. A request for all entries is no reason
// to grant them, since anyone can make it.
func (r *registry) setEntries(log page[fabrics.Entry]) error {
	if r.cfg.Filter == nil {
		return r.server.SetEntries(log.entries)
	}
	if !r.entries.update(log) {
		return nil
	}
	return r.server.SetFilteredEntries(log.entries, func(p nvmetcp.Peer, _ nvmetcp.LogOptions) func(int) bool {
		visible := r.cfg.Filter(p)
		if visible == nil {
			return nil
		}
		return log.test(p.Host.NQN, func(e fabrics.Entry, owner fabrics.NQN) bool { return visible(Listing{e, owner}) })
	})
}

// setHosts is setEntries for the host log, in which a peer also sees itself.
func (r *registry) setHosts(log page[fabrics.HostEntry]) error {
	if r.cfg.HostFilter == nil {
		return r.server.SetHostEntries(log.entries)
	}
	if !r.hosts.update(log) {
		return nil
	}
	return r.server.SetFilteredHostEntries(log.entries, func(p nvmetcp.Peer, _ nvmetcp.LogOptions) func(int) bool {
		visible := r.cfg.HostFilter(p)
		if visible == nil {
			return nil
		}
		return log.test(p.Host.NQN, func(h fabrics.HostEntry, owner fabrics.NQN) bool {
			return h.Host.NQN == p.Host.NQN || visible(HostListing{h, owner})
		})
	})
}
