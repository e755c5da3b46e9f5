package ddc

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// firstLook is how long CDCs get to be heard on every link after a start.
const firstLook = 1250 * time.Millisecond

func (d *DDC) look() {
	select {
	case <-time.After(cmp.Or(d.cfg.Advertise.Look, firstLook)):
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
	d.mu.Lock()
	c := d.catalog
	d.mu.Unlock()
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
	c, previous, withdrawn := d.catalog, d.previous, d.withdrawn
	var links []string
	acct := d.accounts[p.Host.NQN]
	if acct != nil {
		links = acct.links
		acct.pulls, acct.stays = acct.pulls+1, p.Persistent
		d.notify()
	}
	d.readers[p] = struct{}{}
	d.mu.Unlock()

	if withdrawn && (acct != nil || p.Discovery) {
		return func(fabrics.Entry) bool { return false }
	}
	if c.anyLinks || previous.anyLinks {
		links = append(slices.Clone(links), d.links.Of(p.Local.Addr()))
	}
	test := func(x Export) bool { return x.isOn(links) && (!x.restricted() || slices.Contains(x.Hosts, p.Host.NQN)) }
	if acct != nil {
		test = d.forCDC(links)
	}
	return func(e fabrics.Entry) bool { return c.offers(e, test) || !c.has(e) && previous.offers(e, test) }
}

// forCDC returns the test for the exports that go to a CDC on some links.
func (d *DDC) forCDC(links []string) func(Export) bool {
	return func(x Export) bool { return x.isOn(links) && (!x.restricted() || d.cfg.RegisterRestricted) }
}

// puller returns a connection on which a CDC has read the log. The caller holds
// d.mu.
func (d *DDC) puller(nqn fabrics.NQN) (nvmetcp.Peer, bool) {
	for p := range d.readers {
		if p.Host.NQN == nqn {
			return p, true
		}
	}
	return nvmetcp.Peer{}, false
}
