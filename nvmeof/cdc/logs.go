package cdc

import (
	"cmp"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// publish brings the server's logs up to date. Callers that come together share
// the work: the first does it for all.
func (r *registry) publish() {
	r.publishing.Lock()
	defer r.publishing.Unlock()
	r.mu.Lock()
	stale, used := r.stale, r.used
	r.stale.entries, r.stale.hosts = false, false
	var ddcs []state
	var hosts []fabrics.HostEntry
	if stale.hosts {
		hosts = make([]fabrics.HostEntry, 0, used.hosts)
	}
	for _, m := range r.members {
		if stale.entries && len(m.record.Entries) > 0 {
			ddcs = append(ddcs, state{m.record, m.conns > 0})
		}
		for i := 0; stale.hosts && i < len(m.record.Hosts); i++ {
			hosts = append(hosts, m.record.Hosts[i])
			hosts[len(hosts)-1].NotConnected = m.conns == 0
		}
	}
	r.mu.Unlock()

	var err error
	if stale.entries {
		err = r.server.SetEntries(merge(ddcs, used.entries))
	}
	if stale.hosts {
		err = cmp.Or(err, r.server.SetHostEntries(hosts))
	}
	if err != nil {
		r.report(err)
	}
}

// merge returns the discovery log. An entry that several DDCs describe alike
// appears once, and is marked NCC only if none of them is connected (Figure 294).
// Entries that differ all appear, since no DDC may overrule another.
func merge(ddcs []state, size int) []fabrics.Entry {
	log := make([]fabrics.Entry, 0, size)
	first := make(map[endpoint.Key]int, size)
	for _, d := range ddcs {
		for _, e := range d.record.Entries {
			key := endpoint.KeyOf(e)
			if i, ok := first[key]; !ok {
				first[key] = len(log)
			} else if endpoint.Plain(log[i]).Equal(e) {
				log[i].NotConnected = log[i].NotConnected && !d.connected
				continue
			}
			e.NotConnected = !d.connected
			log = append(log, e)
		}
	}
	return log
}

// filter is the server's Filter. A request for all entries is no reason to grant
// them, since anyone can make it.
func (r *registry) filter(p nvmetcp.Peer, _ nvmetcp.LogOptions) func(fabrics.Entry) bool {
	if r.cfg.Filter == nil {
		return nil
	}
	visible := r.cfg.Filter(p)
	own := r.record(p.Host.NQN).Entries
	if visible == nil || len(own) == 0 {
		return visible
	}
	index := make(map[endpoint.Key][]fabrics.Entry, len(own))
	for _, e := range own {
		index[endpoint.KeyOf(e)] = append(index[endpoint.KeyOf(e)], e)
	}
	return func(e fabrics.Entry) bool {
		return visible(e) || slices.ContainsFunc(index[endpoint.KeyOf(e)], endpoint.Plain(e).Equal)
	}
}

// hostFilter is the server's HostFilter.
func (r *registry) hostFilter(p nvmetcp.Peer, _ nvmetcp.LogOptions) func(fabrics.HostEntry) bool {
	own := func(h fabrics.HostEntry) bool { return h.Host.NQN == p.Host.NQN }
	if r.cfg.HostFilter == nil && r.cfg.Filter != nil {
		return own
	}
	if r.cfg.HostFilter != nil {
		if visible := r.cfg.HostFilter(p); visible != nil {
			return func(h fabrics.HostEntry) bool { return own(h) || visible(h) }
		}
	}
	return nil
}
