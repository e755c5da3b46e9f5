package ddc

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc/internal/reconcile"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// firstMeeting is how long a discovery controller that connects gets to be heard as a CDC.
const firstMeeting = 4 * time.Second

// A Policy says what CDCs get of an [Export] without AnyHost.
type Policy uint8

// The policies.
const (
	// DefaultPolicy leaves an export to [Config.Policy].
	DefaultPolicy Policy = iota

	// Withheld keeps the export from CDCs.
	Withheld

	// Zoned gives each CDC a zone of the export and its Hosts (§8.3.2.3.8.2), and registers
	// the export once that is in force. One without Hosts is withheld.
	//
	// If a CDC has zoning off or denies the zones, the zoned exports are removed from it.
	// If it refuses them for another cause, such as a lack of room, those that it has stay
	// under their old zones. Either way [Status.Err] says so, and the DDC tries again.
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

// offer returns what CDCs are to get of an export that is not withheld.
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
	// A CDC that restarts comes to pull before it is advertised. If it were taken for a host,
	// or for one on a single link, it would drop zoned entries.
	var since time.Time
	d.update(func() { d.hasten("") })
	meeting, cancel := context.WithTimeout(ctx, firstMeeting)
	defer cancel()
	if !d.await(meeting, func() bool { since = d.state.MetSince(nqn); return !since.IsZero() }) {
		return true
	}
	if look := time.Until(since.Add(firstLook)); look > 0 {
		_ = wait.Sleep(ctx, look) // The wait below looks at the context.
	}
	d.update(func() {
		d.state.DoubtZones(nqn)
		d.hasten(nqn)
	})
	return d.await(ctx, func() bool { return d.state.ZonesSettled(nqn) })
}

// hasten ends the pause between tries at the CDCs with an NQN, or for "" at those that have
// given none. The caller holds d.mu.
func (d *DDC) hasten(nqn fabrics.NQN) {
	for _, s := range d.sessions {
		if s.nqn == nqn {
			s.news.Notify()
		}
	}
}
