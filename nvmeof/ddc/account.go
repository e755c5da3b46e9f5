package ddc

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// maxAccounts bounds the CDCs that are remembered after they have gone.
const maxAccounts = 4 * MaxCDCs

// An account is what we know of one CDC, by whichever links it is reached. A CDC
// keeps one record of us, so the sessions with it must agree.
type account struct {
	nqn fabrics.NQN

	// links, guarded by DDC.mu, is where it has been met. It only grows, so that a
	// link that fails takes no entries with it.
	links []string

	turn chan struct{} // held throughout a push

	// These belong to the holder of turn.
	held     []fabrics.Entry // what it has, or may have, from us
	doubtful bool            // it may lack some of held
	swept    bool
}

// open notes that the session s leads to the CDC with an NQN, over a link.
func (d *DDC) open(s *session, nqn fabrics.NQN, link string) *account {
	d.mu.Lock()
	acct := d.accounts[nqn]
	grew := acct == nil || !slices.Contains(acct.links, link)
	if acct == nil {
		d.makeRoom()
		acct = &account{nqn: nqn, turn: make(chan struct{}, 1)}
		d.accounts[nqn] = acct
	}
	if s.account = acct; grew {
		acct.links = append(slices.Clone(acct.links), link)
		d.notify()
	}
	// It may have pulled before we knew this of it.
	refresh := grew && d.isPulling(nqn) && (d.catalog.anyLinks || d.catalog.anyRestricted)
	d.mu.Unlock()
	if refresh {
		d.server.Refresh()
	}
	return acct
}

// makeRoom forgets the CDCs that have gone, if there are too many. The caller
// holds d.mu.
func (d *DDC) makeRoom() {
	if len(d.accounts) < maxAccounts {
		return
	}
	used := make(map[*account]bool)
	for _, s := range d.sessions {
		used[s.account] = true
	}
	maps.DeleteFunc(d.accounts, func(_ fabrics.NQN, a *account) bool { return !used[a] })
}

// An offer is all that decides what a CDC should have. It is comparable.
type offer struct {
	catalog   *catalog
	withdrawn bool
	links     int
}

// offer returns the current offer to a CDC. The caller holds d.mu.
func (d *DDC) offer(acct *account) offer { return offer{d.catalog, d.withdrawn, len(acct.links)} }

// push makes the CDC's record of us agree with the exports (§8.3.2.2.1), and
// returns the offer that it now has. With anew, the CDC may have lost everything.
func (d *DDC) push(ctx context.Context, acct *account, client *nvmetcp.Client, anew bool) (offer, error) {
	select {
	case acct.turn <- struct{}{}:
		defer func() { <-acct.turn }()
	case <-ctx.Done():
		return offer{}, ctx.Err()
	}
	d.mu.Lock()
	o, links := d.offer(acct), acct.links
	d.mu.Unlock()

	want := o.catalog.registrable(d.forCDC(links))
	var add []fabrics.Entry
	if o.withdrawn {
		acct.held, want = with(acct.held, want), nil // some may have been pulled, or left by an earlier run
	} else if add = want; !anew && !acct.doubtful {
		add = lacking(want, acct.held)
	}
	acct.held, acct.doubtful = with(acct.held, add), true
	// New entries go first, so that a subsystem that moves is never absent. If
	// there is no room for them, the removals may make some for the next try.
	addErr := register(ctx, client, nvmetcp.Register, add)
	if err := register(ctx, client, nvmetcp.Deregister, without(acct.held, want)); err != nil {
		if !errors.Is(err, fabrics.ErrInvalid) { // which a CDC may say of what it never had
			return o, err
		}
		d.cfg.Logger.Warn("de-registration refused", "cdc", acct.nqn, "err", err)
	}
	acct.held, acct.doubtful = want, addErr != nil
	if !acct.swept || o.withdrawn {
		acct.swept = d.sweep(ctx, client, o) == nil
	}
	return o, addErr
}

// sweep de-registers what an earlier run of this DDC left behind, which the CDC
// would otherwise serve for as long as we stay connected. The log does not say
// whose an entry is, so sweep takes those with one of our addresses or subsystems.
// A CDC removes only what the sender registered (§5.3.3).
func (d *DDC) sweep(ctx context.Context, client *nvmetcp.Client, o offer) error {
	log, err := client.ReadLog(ctx, nvmetcp.LogOptions{})
	addrs, names := make(map[netip.Addr]bool), make(map[fabrics.NQN]bool)
	for _, e := range o.catalog.entries {
		addrs[e.Addr.Addr()], names[e.NQN] = true, true
	}
	ours := slices.DeleteFunc(log.Entries, func(e fabrics.Entry) bool {
		a := endpoint.Plain(e).Addr.Addr()
		return e.Kind == fabrics.CurrentDiscovery || !addrs[a] && !names[e.NQN] && d.links.Of(a) == ""
	})
	// Whatever is on any link stays: the CDC may be on one where we have yet to meet it.
	keep := o.catalog.registrable(func(x Export) bool { return !o.withdrawn && d.forCDC(x.Links)(x) })
	if err == nil {
		err = register(ctx, client, nvmetcp.Deregister, without(ours, keep))
	}
	if err != nil && ctx.Err() == nil {
		d.cfg.Logger.Warn("cannot clear what an earlier run registered", "cdc", client.RemoteAddr(), "err", err)
	}
	if _, refused := errors.AsType[*nvmetcp.StatusError](err); refused {
		return nil // it would be refused again
	}
	return err
}

func register(ctx context.Context, client *nvmetcp.Client, task nvmetcp.Task, entries []fabrics.Entry) error {
	if len(entries) == 0 {
		return nil
	}
	return client.Register(ctx, nvmetcp.Registration{Task: task, Entries: entries})
}

// with and without return what a CDC makes of entries when others are registered
// or de-registered. Only an update can fail.
func with(entries, others []fabrics.Entry) []fabrics.Entry {
	entries, _ = nvmetcp.Registration{Task: nvmetcp.Register, Entries: others}.Apply(entries)
	return entries
}

func without(entries, others []fabrics.Entry) []fabrics.Entry {
	entries, _ = nvmetcp.Registration{Task: nvmetcp.Deregister, Entries: others}.Apply(entries)
	return entries
}

// lacking returns those of want that held does not have just so.
func lacking(want, held []fabrics.Entry) []fabrics.Entry {
	index := make(map[endpoint.Key]fabrics.Entry, len(held))
	for _, e := range held {
		index[endpoint.KeyOf(e)] = e
	}
	return slices.DeleteFunc(slices.Clone(want), func(e fabrics.Entry) bool { return index[endpoint.KeyOf(e)].Equal(e) })
}
