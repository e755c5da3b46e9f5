package ddc

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof"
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
	met time.Time

	// links, guarded by DDC.mu, is where it has been met. It only grows, so that a
	// link that fails takes no entries with it.
	links []string

	// Guarded by DDC.mu.
	id       nvmeof.ID       // of the advertisement by which it was last met
	instance string          // and the name in that
	has      offer           // the latest that it has acknowledged or read
	undone   int             // counts the commands that may have acted out of turn
	strays   []fabrics.Entry // what those may have added since the last push

	turn chan struct{} // held throughout a push

	// These belong to the holder of turn, who takes DDC.mu to set held, as twins read it.
	held      []fabrics.Entry // what it has, or may have, from us
	doubtful  bool            // it may lack some of held
	surveyed  bool            // its log has been searched for leftovers
	leftovers []fabrics.Entry // what it may have from an earlier run or a twin
	adopted   []fabrics.Entry // what its twins hold that has been among those
}

// open notes that the session s leads to the CDC with an NQN. Its link is where it
// was heard, or else the one with the local address from which we reach it.
func (d *DDC) open(s *session, nqn fabrics.NQN, local netip.Addr) *account {
	d.mu.Lock()
	link := s.ad.Link
	if link == "" {
		link, s.local = d.machine.LinkOf(local), local
	}
	acct := d.accounts[nqn]
	if acct == nil {
		d.makeRoom()
		acct = &account{nqn: nqn, met: time.Now(), turn: make(chan struct{}, 1)}
		if d.cfg.Advertise.Registration == nvmeof.Pull {
			acct.has = d.visits.last(nqn).offer
		}
		d.accounts[nqn] = acct
	}
	s.account, acct.id, acct.instance = acct, s.id, s.ad.Controller.Instance
	refresh := d.meet(acct, link)
	d.review()
	d.notify()
	d.mu.Unlock()
	if refresh {
		d.server.Refresh()
	}
	return acct
}

// meet notes that a CDC is on a link, and reports whether it must read the log again
// for having pulled before we knew that. The caller holds d.mu, and notifies.
func (d *DDC) meet(acct *account, link string) (refresh bool) {
	if slices.Contains(acct.links, link) {
		return false
	}
	acct.links = append(slices.Clone(acct.links), link)
	return d.isPulling(acct.nqn) && (d.catalog.anyLinks || d.catalog.anyRestricted)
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

// An offer identifies all that decides what a CDC should have. It is comparable.
type offer struct {
	generation uint64
	withdrawn  bool
	links      int // how many the CDC has been met on, if that matters
	undone     int // as in its account
}

// offer returns the current offer to a CDC, whose account is nil if it is not known
// as one. The caller holds d.mu.
func (d *DDC) offer(acct *account) offer {
	o := offer{generation: d.generation, withdrawn: d.withdrawn}
	if acct != nil && (d.catalog.anyLinks || d.catalog.anyRestricted) {
		o.links = len(acct.links)
	}
	if acct != nil {
		o.undone = acct.undone
	}
	return o
}

// deliver notes that the CDC has o. The caller holds DDC.mu, and notifies.
func (a *account) deliver(o offer) {
	if o.generation >= a.has.generation {
		a.has = o
	}
}

// push makes the CDC's record of us agree with the exports (§8.3.2.2.1). It returns
// the offer that it sent, and whether leftovers remain for a later push. With anew,
// the CDC may have lost everything.
func (d *DDC) push(ctx context.Context, acct *account, client *nvmetcp.Client, anew bool) (o offer, unswept bool, err error) {
	select {
	case acct.turn <- struct{}{}:
		defer func() { <-acct.turn }()
	case <-ctx.Done():
		return o, false, ctx.Err()
	}
	d.mu.Lock()
	o, c, links, around := d.offer(acct), d.catalog, acct.links, d.mayBeOn(acct)
	twinned := len(d.twins(acct)) > 0
	// By an offer that acct has missed, a twin may have added or removed anything.
	anew = anew || o.undone != acct.has.undone || twinned && o != acct.has
	if o.generation > acct.has.generation+1 {
		acct.adopted = nil
	}
	acct.leftovers, acct.strays = with(acct.leftovers, acct.strays), nil
	d.mu.Unlock()

	want := with(nil, c.registrable(d.forCDC(links))) // a CDC keeps one entry for each key
	var add, keep []fabrics.Entry
	if !o.withdrawn {
		add, keep = want, want
		if twinned {
			keep = c.registrable(d.forCDC(around))
		}
	}
	if !anew && !acct.doubtful {
		add = lacking(add, acct.held)
	}
	d.hold(acct, with(acct.held, want))            // even if withdrawn: some may have been pulled, or left by an earlier run
	waiting := d.adopt(acct, keep) && !o.withdrawn // Deregister hears from each twin
	acct.doubtful = true
	// New entries go first, so that a subsystem that moves is never absent. If
	// there is no room for them, the removals may make some for the next try.
	addErr := d.add(ctx, acct, client, add)
	gone := without(acct.held, keep)
	if err := d.remove(ctx, acct, client, gone); err != nil {
		return o, false, err
	}
	d.hold(acct, without(acct.held, gone))
	acct.doubtful = addErr != nil
	d.sweep(ctx, acct, client, c, o.withdrawn)
	if addErr == nil {
		d.mu.Lock()
		acct.deliver(o)
		d.notify()
		d.mu.Unlock()
	}
	return o, !acct.surveyed || waiting || len(without(acct.leftovers, keep)) > 0, addErr
}

// hold sets acct.held. The caller holds acct.turn.
func (d *DDC) hold(acct *account, entries []fabrics.Entry) {
	d.mu.Lock()
	defer d.mu.Unlock()
	acct.held = entries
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
