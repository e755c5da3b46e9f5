package ddc

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// maxHostEntries is the most addresses that one host can register.
const maxHostEntries = 64

// registerHosts performs a DIM command. A host may register only itself, and a CDC that we
// accept may register any hosts (§8.3.2.1).
func (d *DDC) registerHosts(_ context.Context, p nvmetcp.Peer, r nvmetcp.Registration) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	nqn, isCDC := p.Host.NQN, false
	for _, s := range d.sessions {
		isCDC = isCDC || nqn == s.nqn || s.nqn == "" && p.Discovery && slices.Contains(s.ad.Controller.Addrs, p.Remote.Addr())
	}
	if len(r.Entries) > 0 || !isCDC && (nqn == fabrics.DiscoveryNQN ||
		slices.ContainsFunc(r.Hosts, func(h fabrics.HostEntry) bool { return h.Host.NQN != nqn })) {
		return fmt.Errorf("%w: at a DDC, %q can register only itself, as a host", nvmetcp.ErrDenied, nqn)
	}
	entries, err := r.ApplyHosts(d.hosts[nqn])
	if err != nil {
		return err
	}
	if !isCDC && len(entries) > maxHostEntries {
		return fmt.Errorf("%w: %d entries for host %q, over the limit of %d", nvmetcp.ErrNoResources, len(entries), nqn, maxHostEntries)
	}
	return d.setHosts(nqn, entries)
}

// setHosts replaces what the peers with an NQN have registered. The caller holds d.mu.
func (d *DDC) setHosts(nqn fabrics.NQN, entries []fabrics.HostEntry) error {
	next := maps.Clone(d.hosts)
	if next[nqn] = entries; len(entries) == 0 {
		delete(next, nqn)
	}
	err := d.server.SetHostEntries(inOrder(next))
	if err == nil {
		d.hosts = next
	}
	return err
}

func inOrder(hosts map[fabrics.NQN][]fabrics.HostEntry) (entries []fabrics.HostEntry) {
	for _, nqn := range slices.Sorted(maps.Keys(hosts)) {
		entries = append(entries, hosts[nqn]...)
	}
	return entries
}

// ownOnly is the server's HostFilter: no host learns of another.
func ownOnly(p nvmetcp.Peer, _ nvmetcp.LogOptions) func(fabrics.HostEntry) bool {
	return func(h fabrics.HostEntry) bool { return h.Host.NQN == p.Host.NQN }
}

// Hosts returns a copy of the hosts that are registered with the DDC itself, in the order
// of the NQNs of those who registered them. A host can register up to 64 addresses of its
// own, and a CDC with which the DDC registers can register any hosts. The entries last
// while their sender is connected, and no other host sees them.
func (d *DDC) Hosts() []fabrics.HostEntry {
	d.mu.Lock()
	defer d.mu.Unlock()
	entries := inOrder(d.hosts)
	for i, h := range entries {
		entries[i] = h.Clone()
	}
	return entries
}
