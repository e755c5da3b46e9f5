package ddc

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc/internal/reconcile"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/dial"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// cdcDiscoveryWait is how long the DDC waits to discover that a discovery controller which has
// connected is a CDC.
const cdcDiscoveryWait = 4 * time.Second

// A Policy says whether and how an [Export] without AnyHost is registered with CDCs.
type Policy uint8

// The policies.
const (
	// DefaultPolicy leaves an export to [Config.Policy].
	DefaultPolicy Policy = iota

	// Withheld does not register the export with CDCs.
	Withheld

	// Zoned gives each CDC a zone of the export and its Hosts (§8.3.2.3.8.2), and registers
	// the export once that zone is active. It removes the export before the zone. An export
	// without Hosts is withheld.
	//
	// The DDC sets the zones again whenever it reconnects, so a CDC that was restored from
	// a backup has the older zones only until then. A CDC that pulls is kept waiting
	// meanwhile, and needs a unique NQN.
	//
	// If a CDC lacks zoning, has it off or denies the zones, the DDC removes the zoned
	// exports from it. If it refuses them for another cause, such as a lack of room, the
	// exports that it has stay under their old zones, and new ones wait. Either way
	// [Status.Err] says so, and the DDC tries again.
	Zoned

	// Unzoned registers the export as it is, even without Hosts. The CDC does not learn the
	// restriction, and shows the export to whom it likes.
	Unzoned
)

// policy returns the policy that holds for x, which is not the default.
func (cfg *Config) policy(x *export) Policy {
	switch p := cmp.Or(x.Policy, cfg.Policy); {
	case x.AnyHost, p == Unzoned, p == DefaultPolicy && cfg.RegisterRestricted:
		return Unzoned
	case len(x.Hosts) > 0 && p == Zoned:
		return Zoned
	}
	return Withheld
}

// offer returns what to register with CDCs for an export that is not withheld.
func (cfg *Config) offer(x *export) reconcile.Offer {
	o := reconcile.Offer{Entry: x.Entry, Links: x.Links}
	if cfg.policy(x) == Zoned {
		o.Hosts = x.Hosts
	}
	return o
}

func (d *DDC) readZones(ctx context.Context, s *session) error {
	g, err := s.client.ZoneGroup(ctx, d.state.GroupID())
	if err == nil {
		d.update(func() { s.record.LearnZones(g.Zones) })
	}
	return err
}

func (d *DDC) setZones(ctx context.Context, s *session, zones []zoning.Zone) error {
	if len(zones) == 0 {
		return s.client.RemoveZoneGroup(ctx, d.state.GroupID())
	}
	return s.client.AddZoneGroup(ctx, zoning.Group{ID: d.state.GroupID(), Zones: zones})
}

// awaitZones keeps a CDC that comes to pull waiting until it is known to have the zones, or
// to refuse them. It reports false if ctx ends first, and the CDC then keeps what it has.
func (d *DDC) awaitZones(ctx context.Context, p nvmetcp.Peer) bool {
	nqn := p.Host.NQN
	if !d.state.Pull || p.Unproven || !p.Discovery && d.view.Load().cdcs[nqn] == nil || !slices.ContainsFunc(d.view.Load().exports, func(x *export) bool { return d.cfg.policy(x) == Zoned }) {
		return true
	}
	// A CDC that restarts may pull before we have discovered it. If we treated it as a
	// host, or as a CDC on a single link, it would drop zoned entries.
	var since time.Time
	d.update(func() { d.retryNow("") })
	meeting, cancel := context.WithTimeout(ctx, cdcDiscoveryWait)
	defer cancel()
	if !d.await(meeting, func() bool { since = d.state.DiscoveredSince(nqn); return !since.IsZero() }) {
		return true
	}
	if look := time.Until(since.Add(dial.DefaultLook)); look > 0 {
		_ = wait.Sleep(ctx, look) // The wait below looks at the context.
	}
	d.update(func() {
		d.state.RecheckZones(nqn)
		d.retryNow(nqn)
	})
	return d.await(ctx, func() bool { return d.state.ZonesSettled(nqn) })
}

// retryNow retries at once the CDCs with an NQN, or for "" those that have given none. The
// caller holds d.mu.
func (d *DDC) retryNow(nqn fabrics.NQN) {
	for _, s := range d.sessions {
		if s.nqn == nqn {
			s.news.Notify()
		}
	}
}
