package ddc

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// maxHostEntries is the most addresses that one host can register.
const maxHostEntries = 64

// A guestBook holds what the connected hosts have registered (§8.3.2.1).
type guestBook struct {
	server *nvmetcp.Server

	mu      sync.Mutex
	conns   map[fabrics.NQN]int
	entries map[fabrics.NQN][]fabrics.HostEntry
}

func (g *guestBook) arrive(nqn fabrics.NQN) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.conns[nqn]++
}

func (g *guestBook) leave(nqn fabrics.NQN) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.conns[nqn]--; g.conns[nqn] > 0 {
		return
	}
	if delete(g.conns, nqn); g.entries[nqn] != nil {
		delete(g.entries, nqn)
		_ = g.server.SetHostEntries(g.all()) // a part of a valid log is valid
	}
}

// register performs a DIM command, by which a host may describe only itself.
func (g *guestBook) register(_ context.Context, p nvmetcp.Peer, r nvmetcp.Registration) error {
	nqn := p.Host.NQN
	if len(r.Entries) > 0 || nqn == fabrics.DiscoveryNQN ||
		slices.ContainsFunc(r.Hosts, func(h fabrics.HostEntry) bool { return h.Host.NQN != nqn }) {
		return fmt.Errorf("%w: at a DDC, %q can register only itself, as a host", nvmetcp.ErrDenied, nqn)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	old := g.entries[nqn]
	entries, err := r.ApplyHosts(old)
	if err != nil {
		return err
	}
	if len(entries) > maxHostEntries {
		return fmt.Errorf("%w: %d entries for host %q, over the limit of %d", nvmetcp.ErrNoResources, len(entries), nqn, maxHostEntries)
	}
	g.put(nqn, entries)
	if err = g.server.SetHostEntries(g.all()); err != nil {
		g.put(nqn, old)
	}
	return err
}

// put and all need g.mu.
func (g *guestBook) put(nqn fabrics.NQN, entries []fabrics.HostEntry) {
	if g.entries[nqn] = entries; len(entries) == 0 {
		delete(g.entries, nqn)
	}
}

func (g *guestBook) all() (entries []fabrics.HostEntry) {
	for _, nqn := range slices.Sorted(maps.Keys(g.entries)) {
		entries = append(entries, g.entries[nqn]...)
	}
	return entries
}

// ownOnly is the server's HostFilter: no host learns of another.
func ownOnly(p nvmetcp.Peer, _ nvmetcp.LogOptions) func(fabrics.HostEntry) bool {
	return func(h fabrics.HostEntry) bool { return h.Host.NQN == p.Host.NQN }
}

// Hosts returns a copy of what hosts have registered with the DDC itself, in the
// order of their NQNs. A host can register up to 64 addresses of its own, which
// last while it is connected and are shown to no other.
func (d *DDC) Hosts() []fabrics.HostEntry {
	d.guests.mu.Lock()
	defer d.guests.mu.Unlock()
	entries := d.guests.all()
	for i, h := range entries {
		entries[i] = h.Clone()
	}
	return entries
}
