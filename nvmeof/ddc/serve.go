package ddc

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// firstLook is how long CDCs get to be heard on every link after a start.
const firstLook = 1250 * time.Millisecond

// firstAddress is how long the wildcards get to have their addresses after a start.
// It covers duplicate address detection (RFC 4862 §5.4), and is less than a peer
// waits for an answer.
const firstAddress = 5 * time.Second

func (d *DDC) look() {
	select {
	case <-time.After(cmp.Or(d.cfg.Advertise.LookTime, firstLook)):
		close(d.looked)
	case <-d.ctx.Done():
	}
}

func (d *DDC) connect(ctx context.Context, p nvmetcp.Peer) error {
	if d.cfg.Admit != nil {
		if err := d.cfg.Admit(ctx, p); err != nil {
			return err
		}
	}
	// A peer that comes back just as we start would drop the paths that the log lacks.
	if wait := firstAddress - time.Since(d.started); wait > 0 {
		ready := func() bool {
			return !slices.ContainsFunc(d.catalog.wildcards, func(x Export) bool { return x.lacksAddr(d.machine) })
		}
		if !d.await(ctx.Done(), wait, ready) && ctx.Err() != nil {
			return nvmetcp.ErrNoResources
		}
	}
	d.setting.Lock() // so the server has the catalog's entries
	c := d.catalog
	d.setting.Unlock()
	// A pull replaces all that went before. A CDC that comes back just as we start
	// must not be given less because we have yet to learn who and where it is.
	if p.Discovery && (c.anyLinks || c.anyRestricted && d.cfg.RegisterRestricted) {
		select {
		case <-d.looked:
		case <-ctx.Done():
			return nvmetcp.ErrNoResources
		}
	}
	d.guests.arrive(p.Host.NQN)
	return nil
}

func (d *DDC) disconnect(p nvmetcp.Peer) {
	d.guests.leave(p.Host.NQN)
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.readers, p)
	if d.accounts[p.Host.NQN] != nil {
		d.notify()
	}
}

// filter returns the test for what a peer sees. A CDC is known by its NQN
// (§8.3.2.2.2); asking for all entries, which anyone can, earns nothing.
func (d *DDC) filter(p nvmetcp.Peer, _ nvmetcp.LogOptions) func(fabrics.Entry) bool {
	d.mu.Lock()
	c, previous, withdrawn, m := d.catalog, d.previous, d.withdrawn, d.machine
	var links []string
	acct := d.accounts[p.Host.NQN]
	if acct != nil {
		if links = acct.links; d.cfg.Advertise.Registration == nvmeof.Pull {
			acct.deliver(d.offer(acct))
		}
		d.notify()
	}
	d.visits.add(p, d.offer(acct))
	d.readers[p] = struct{}{}
	d.mu.Unlock()

	if withdrawn && (acct != nil || p.Discovery) {
		return func(fabrics.Entry) bool { return false }
	}
	if c.anyLinks || previous.anyLinks {
		links = append(slices.Clone(links), m.LinkOf(p.Local.Addr()))
	}
	test := func(x Export) bool { return x.isOn(links) && (x.AnyHost || slices.Contains(x.Hosts, p.Host.NQN)) }
	if acct != nil {
		test = d.forCDC(links)
	}
	return func(e fabrics.Entry) bool { return c.offers(e, test) || !c.has(e) && previous.offers(e, test) }
}

// forCDC returns the test for the exports that go to a CDC on some links.
func (d *DDC) forCDC(links []string) func(Export) bool {
	return func(x Export) bool { return x.isOn(links) && (x.AnyHost || d.cfg.RegisterRestricted) }
}

// isPulling reports whether a CDC is connected to us and has read the log. The
// caller holds d.mu.
func (d *DDC) isPulling(nqn fabrics.NQN) bool {
	for p := range d.readers {
		if p.Host.NQN == nqn {
			return true
		}
	}
	return false
}

// maxVisitors bounds the readers whose last visit is remembered.
const maxVisitors = 4 * maxAccounts

// A visitLog tells who has read the log. It holds hosts too, since a CDC can come
// and go before we have its answer to a kickstart, and with it its NQN.
type visitLog struct {
	count uint64
	byNQN map[fabrics.NQN]visit
}

type visit struct {
	number uint64
	offer  offer
	stays  bool // the connection is persistent
}

func (l *visitLog) add(p nvmetcp.Peer, o offer) {
	if l.count++; l.byNQN == nil {
		l.byNQN = make(map[fabrics.NQN]visit)
	}
	if len(l.byNQN) >= maxVisitors {
		maps.DeleteFunc(l.byNQN, func(_ fabrics.NQN, v visit) bool { return l.count-v.number > maxVisitors/2 })
	}
	l.byNQN[p.Host.NQN] = visit{l.count, o, p.Persistent}
}

func (l *visitLog) last(nqn fabrics.NQN) visit { return l.byNQN[nqn] }
