package ddc

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc/internal/reconcile"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/dial"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/machine"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// startAddressWait is how long the DDC waits for the wildcards' addresses after a start. It
// covers duplicate address detection (RFC 4862 §5.4), and is less than a peer waits for an
// answer.
const startAddressWait = 5 * time.Second

// A view holds everything that decides who sees what in one generation of the log. It never
// changes.
type view struct {
	*catalog
	machine   *machine.State
	cdcs      map[fabrics.NQN][]string // the links on which each CDC has been discovered
	shown     map[fabrics.NQN]reconcile.Shown
	withdrawn bool
}

// publish starts a generation of the log. The caller holds d.mu.
func (d *DDC) publish() {
	v := &view{d.catalog, d.state.Machine, d.state.CDCs(), d.state.Shown(), d.state.Withdrawn()}
	d.view.Store(v)
	d.entries = d.entries[:0]
	for _, x := range v.listed {
		d.entries = append(d.entries, x.Entry)
	}
	// A CDC is identified by its NQN (§8.3.2.2.2). A request for all entries is ignored,
	// because anyone can make one. The call cannot fail, since a catalog is valid and
	// within the limit.
	_ = d.server.SetFilteredEntries(d.entries, func(p nvmetcp.Peer, _ nvmetcp.LogOptions) func(int) bool {
		links, isCDC := v.cdcs[p.Host.NQN]
		if p.Unproven {
			links, isCDC = nil, false
		}
		links = append(slices.Clone(links), v.machine.LinkOf(p.Local.Addr()))
		test := func(x *export) bool { return x.isOn(links) && (x.AnyHost || slices.Contains(x.Hosts, p.Host.NQN)) }
		if isCDC {
			offered, shown := d.forCDC(links...), v.shown[p.Host.NQN]
			test = func(x *export) bool { return offered(x) && (d.cfg.policy(x) != Zoned || shown.Has(x.Entry)) }
		}
		hidden := v.withdrawn && (isCDC || p.Discovery)
		return func(i int) bool { return !hidden && v.offers(v.listed[i].Entry, test) }
	})
	d.state.Generation = logs.Of(d.server).Entries.Generation()
	d.updateWarnings()
}

// forCDC returns the test for the exports that go to a CDC on some links.
func (d *DDC) forCDC(links ...string) func(*export) bool {
	return func(x *export) bool { return x.isOn(links) && d.cfg.policy(x) != Withheld }
}

// portLocal is the server's PortFilter. A port is a link.
func (d *DDC) portLocal(p nvmetcp.Peer) func(fabrics.Entry) bool {
	v := d.view.Load()
	link := v.machine.LinkOf(p.Local.Addr())
	return func(e fabrics.Entry) bool {
		return cmp.Or(v.machine.LinkOf(e.Addr.Addr()), link) == link ||
			v.offers(e, func(x *export) bool { return slices.Contains(x.Links, link) })
	}
}

// owns reports whether this DDC listens at an address and port, or at any port if port is
// 0. An export at that address does not prove it, because a partner may serve that export.
// Nor does the machine's having the address, because a partner may run on this machine.
// An address that was just removed does not count, because it may have been given back.
// local is the address from which we dialed the CDC.
func (d *DDC) owns(local, a netip.Addr, port uint16) bool {
	ours := a == local || d.view.Load().machine.Holder(a) != ""
	return a == local && port == 0 || ours && d.listening == nil || slices.ContainsFunc(d.listening, func(l netip.AddrPort) bool {
		return (port == 0 || port == l.Port()) && (l.Addr().WithZone("") == a.WithZone("") && a.IsValid() || ours && !l.Addr().IsValid())
	})
}

func (d *DDC) admit(ctx context.Context, p nvmetcp.Peer) error {
	if d.cfg.Admit != nil {
		if err := d.cfg.Admit(ctx, p); err != nil {
			return err
		}
	}
	// Wait for the wildcards' addresses. A peer that reconnects just as we start would
	// otherwise disconnect the paths that the log still lacks.
	starting, cancel := context.WithDeadline(ctx, d.started.Add(startAddressWait))
	defer cancel()
	d.await(starting, func() bool {
		return !slices.ContainsFunc(d.catalog.wildcards, func(x *export) bool { return d.state.Machine.Lacks(x.Entry.Addr.Addr(), x.Links) })
	})
	// A pull replaces all the entries at the CDC. So a CDC that reconnects just as we start
	// must wait until we have discovered it on every link, or it would lose entries.
	look := time.Until(d.started.Add(cmp.Or(d.cfg.Advertise.LookTime, dial.DefaultLook)))
	depends := func(x *export) bool {
		return len(x.Links) > 0 || x.isWildcard() || !x.AnyHost && d.cfg.policy(x) != Withheld
	}
	if look > 0 && p.Discovery && slices.ContainsFunc(d.view.Load().exports, depends) {
		_ = wait.Sleep(ctx, look)
	}
	if !d.awaitZones(ctx, p) || ctx.Err() != nil {
		return nvmetcp.ErrNoResources
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if !p.Unproven { // Such a peer may not be who it claims to be.
		d.peers[p] = 0
	}
	return nil
}

func (d *DDC) logRead(p nvmetcp.Peer, generation uint64) {
	if p.Unproven {
		return
	}
	d.mu.Lock()
	defer d.unlockAfter(p)
	d.peers[p] = generation
	for _, s := range d.sessions {
		if s.nqn == p.Host.NQN {
			s.refusal = nil
			s.record.Pulled(time.Now(), generation, p.Persistent)
		}
	}
}

// authenticated notes why a CDC that came to pull did not get in, and calls the caller's hook.
func (d *DDC) authenticated(p nvmetcp.Peer, err error) {
	if d.state.Pull && dial.Rejected(err) {
		d.mu.Lock()
		for _, s := range d.sessions {
			if s.nqn != "" && s.nqn == p.Host.NQN && len(d.readers(s.nqn)) == 0 {
				s.refusal = err
			}
		}
		d.unlockAfter(p)
	}
	if d.cfg.Authenticated != nil {
		d.cfg.Authenticated(p, err)
	}
}

func (d *DDC) disconnected(p nvmetcp.Peer) {
	d.mu.Lock()
	defer d.unlockAfter(p)
	delete(d.peers, p)
	if nqn := p.Host.NQN; d.hosts[nqn] != nil && d.connections(nqn) == nil {
		_ = d.setHosts(nqn, nil) // A part of a valid log is valid.
	}
}

// unlockAfter releases d.mu after an event of p. A host's event wakes no watchers.
func (d *DDC) unlockAfter(p nvmetcp.Peer) {
	if d.view.Load().cdcs[p.Host.NQN] != nil {
		d.unlock()
	} else {
		d.mu.Unlock()
	}
}

// connections returns the peers with an NQN. The caller holds d.mu.
func (d *DDC) connections(nqn fabrics.NQN) (peers []nvmetcp.Peer) {
	for p := range d.peers {
		if p.Host.NQN == nqn {
			peers = append(peers, p)
		}
	}
	return peers
}

// readers returns the peers with an NQN that have read the log.
func (d *DDC) readers(nqn fabrics.NQN) []nvmetcp.Peer {
	return slices.DeleteFunc(d.connections(nqn), func(p nvmetcp.Peer) bool { return d.peers[p] == 0 })
}
