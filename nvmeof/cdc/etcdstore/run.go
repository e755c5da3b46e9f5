package etcdstore

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// failurePause lets another member lead after this one could not start the CDC.
var failurePause = wait.Backoff{First: 500 * time.Millisecond, Limit: 4 * time.Second}

// Run runs a CDC whenever the member leads, and stands by otherwise, until ctx ends. It then
// hands over and returns nil. The Store, Term and Listeners of cfg must be unset; the CDC
// listens as its Controller says.
//
// The cluster keeps one NQN and instance name. The defaults are a random NQN, and the
// cluster's name with "-cdc". A takeover changes neither those nor the zones, whatever cfg
// says, and a warning is logged if they differ. The names, Zones and DiscardZones of cfg apply
// only when Run starts and finds that the last leader has stopped cleanly, and where the
// cluster has none yet. Change the zones of a running cluster in [Config.Serve].
//
// Run waits for etcd for as long as that takes. It fails at once for a bad setting, and for
// [ErrNewer]. Any other failure, such as a port that is taken or a login that is refused,
// ends it only before it has first led or stood by. Later it is logged, and Run goes on.
func (m *Member) Run(ctx context.Context, cfg cdc.Config) error {
	if err := check(ctx, cfg); err != nil {
		return err
	}
	var joined bool // it has led, or seen another lead
	for failures := 0; ; {
		standBy := sync.OnceFunc(func() {
			joined = true
			m.cfg.Logger.Info("standing by")
		})
		var led bool
		store, err := m.open(ctx, standBy)
		if err == nil {
			led, err = m.lead(ctx, store, cfg, joined || !store.term.orderly)
			store.close()
		}
		joined = joined || led
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, ErrNotLeader):
			m.cfg.Logger.Warn("stepped down", "err", err)
			failures = 0
			continue
		case errors.Is(err, ErrNewer), errors.Is(err, net.ErrClosed), !joined && !errors.Is(err, rpctypes.ErrNoSpace):
			return err
		}
		failures++
		m.cfg.Logger.Warn("cannot lead", "err", err)
		_ = wait.Sleep(ctx, failurePause.After(failures)) // open looks at the context
	}
}

// lead runs the CDC until ctx or the store's term ends, and reports whether it started.
func (m *Member) lead(parent context.Context, store *Store, cfg cdc.Config, takeover bool) (started bool, err error) {
	t := store.term
	ctx, cancel := t.bind(parent)
	defer cancel()
	defer func() {
		if !t.Held() { // which is the reason for any other error
			err = context.Cause(t.ctx)
		}
	}()
	cfg.Store = store
	if cfg.Term, err = t.assume(ctx, &cfg.Controller, takeover); err != nil {
		return false, err
	}
	if takeover { // This member's zones may be older than a change that was acknowledged.
		if zones, err := store.LoadZones(ctx); err != nil {
			return false, err
		} else if zones != nil {
			if cfg.DiscardZones || cfg.Zones != nil && !configuredAs(*zones, *cfg.Zones) {
				m.cfg.Logger.Warn("keeping the cluster's zones, which are not this member's; set them at the leader, or stop all members cleanly")
			}
			cfg.Zoning, cfg.Zones, cfg.DiscardZones = true, nil, false
		}
	}
	if m.cfg.Release != nil {
		defer m.cfg.Release()
	}
	if m.cfg.Acquire != nil {
		if err := m.cfg.Acquire(ctx); err != nil {
			return false, wrap(fmt.Errorf("in Acquire: %w", err))
		}
	}
	m.serving.Store(t)
	c, err := cdc.Start(ctx, cfg)
	if err != nil {
		return false, err
	}
	m.cfg.Logger.Info("leading", "nqn", cfg.Controller.NQN, "instance", cfg.Controller.Instance)
	var hook sync.WaitGroup
	defer hook.Wait()
	if m.cfg.Serve != nil {
		hook.Go(func() { m.cfg.Serve(ctx, c) })
	}
	<-ctx.Done()
	t.orderly = t.Held()
	if m.cfg.Goodbye && t.orderly {
		return true, c.Close()
	}
	return true, c.Abandon()
}

// configuredAs reports whether config would leave the groups and aliases of db as they are.
func configuredAs(db, config zoning.DB) bool {
	next := db.Clone()
	next.Configure(config)
	differs := func(g zoning.Group) bool {
		was := db.Group(g.ID)
		return was == nil || !g.Equal(*was)
	}
	return len(next.Groups) == len(db.Groups) && !slices.ContainsFunc(next.Groups, differs) &&
		slices.EqualFunc(next.Aliases, db.Aliases, func(a, b zoning.Alias) bool {
			return a.Name == b.Name && slices.Equal(a.Hosts, b.Hosts) && slices.Equal(a.Subsystems, b.Subsystems)
		})
}

// check finds a bad setting now, and not at a takeover. It starts a CDC as far as its store.
func check(ctx context.Context, cfg cdc.Config) error {
	if cfg.Store != nil || cfg.Term != nil || len(cfg.Listeners) > 0 {
		return wrap(fmt.Errorf("%w Store, Term or Listeners: each term has its own", fabrics.ErrInvalid))
	}
	cfg.Store = noStore{}
	if _, err := cdc.Start(ctx, cfg); !errors.Is(err, errNoStore) {
		return err
	}
	return nil
}

var errNoStore = errors.New("no store")

// A noStore fails the first call that a CDC makes, which comes after its checks.
type noStore struct{ cdc.ZoneStore }

func (noStore) LoadZones(context.Context) (*zoning.DB, error) { return nil, errNoStore }
