package ddc

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/machine"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// settle is how long a CDC gets to be heard on a further link that works. It covers
// five queries of multicast DNS (RFC 6762 §5.2).
const settle = 20 * time.Second

// sweep de-registers what an earlier run of this DDC or a twin left behind, which the
// CDC would otherwise serve for as long as we stay connected. What belongs there, or
// may yet turn out to, stays in acct.leftovers for a later call. The caller holds
// acct.turn, and has just pushed acct.held.
func (d *DDC) sweep(ctx context.Context, acct *account, client *nvmetcp.Client, c *catalog, withdrawn bool) {
	warn := func(err error) {
		if err != nil && ctx.Err() == nil {
			d.cfg.Logger.Warn("cannot clear what an earlier run or another link registered", "cdc", client.RemoteAddr(), "err", err)
		}
	}
	if !acct.surveyed || withdrawn {
		warn(d.survey(ctx, acct, client, c))
	}
	if !acct.surveyed || len(acct.leftovers) == 0 {
		return
	}
	acct.leftovers = without(acct.leftovers, acct.held)
	stale := acct.leftovers
	if !withdrawn {
		stale = d.stale(acct)
	}
	err := d.remove(ctx, acct, client, stale)
	if warn(err); err == nil || isFinal(err) {
		acct.leftovers = without(acct.leftovers, stale)
	}
}

// isRefusal reports whether err is an answer of the CDC, and not the lack of one.
func isRefusal(err error) bool {
	_, ok := errors.AsType[*nvmetcp.StatusError](err)
	return ok
}

// isFinal reports whether err is a refusal that another try would meet again, as it
// is for the entries of another DDC.
func isFinal(err error) bool {
	return errors.Is(err, nvmetcp.ErrDenied) || errors.Is(err, errors.ErrUnsupported)
}

// survey finds the leftovers. The log does not say whose an entry is, so it takes
// those with one of our addresses or subsystems. A CDC removes only what the sender
// registered (§5.3.3).
func (d *DDC) survey(ctx context.Context, acct *account, client *nvmetcp.Client, c *catalog) error {
	log, err := client.ReadLog(ctx, nvmetcp.LogOptions{})
	// A log that is refused or too long would be so again.
	if acct.surveyed = err == nil || isRefusal(err) || errors.Is(err, nvmetcp.ErrNoResources); err != nil {
		return err
	}
	addrs, names := make(map[netip.Addr]bool), make(map[fabrics.NQN]bool)
	for _, x := range slices.Concat(c.exports, c.wildcards) {
		addrs[x.Entry.Addr.Addr()], names[x.Entry.NQN] = true, true
	}
	d.mu.Lock()
	m := d.machine
	d.mu.Unlock()
	var ours []fabrics.Entry
	for _, e := range log.Entries {
		e = endpoint.Plain(e)
		if a := e.Addr.Addr(); e.Kind != fabrics.CurrentDiscovery && (addrs[a] || names[e.NQN] || m.LinkOf(a) != "") {
			ours = append(ours, e)
		}
	}
	acct.leftovers = with(acct.leftovers, ours)
	return nil
}

// stale returns the leftovers that surely do not belong at the CDC. Another is still
// exported on a link where the CDC may yet be met, or is one that a wildcard may yet
// stand for.
func (d *DDC) stale(acct *account) []fabrics.Entry {
	d.mu.Lock()
	c, m, grown := d.catalog, d.machine, d.mayBeOn(acct) // any may have changed since the push began
	unnamed := make(map[string]bool)                     // the links with a CDC that has yet to say who it is
	for _, s := range d.sessions {
		if s.account == nil && s.ad.Controller.Transport == fabrics.TCP {
			unnamed[s.ad.Link] = true
		}
	}
	d.mu.Unlock()

	age := time.Since(acct.met)
	unsettled := func(link string) bool {
		since, works := m.WorkingSince(link)
		return !works || time.Since(since) < settle || unnamed[link] || unnamed[""]
	}
	mayBelong := func(x Export) bool {
		return d.forCDC(x.Links)(x) && (age < settle || age < machine.Outage && slices.ContainsFunc(x.Links, unsettled))
	}
	keep := c.registrable(func(x Export) bool { return mayBelong(x) || d.forCDC(grown)(x) })
	var everywhere []string
	for _, l := range m.Links() {
		everywhere = append(everywhere, l.Name)
	}
	awaited := make(map[endpoint.Key]bool)
	for _, x := range c.wildcards {
		missing := age < machine.Outage && d.forCDC(x.Links)(x) && x.lacksAddr(m)
		if len(x.Links) == 0 {
			x.Links = everywhere
		}
		key := endpoint.KeyOf(x.Entry)
		awaited[key] = awaited[key] || missing || mayBelong(x)
	}
	return slices.DeleteFunc(slices.Clone(without(acct.leftovers, keep)), func(e fabrics.Entry) bool {
		wildcard := netip.IPv6Unspecified()
		if e.Addr.Addr().Is4() {
			wildcard = netip.IPv4Unspecified()
		}
		return awaited[endpoint.KeyOf(Export{Entry: e}.at(wildcard))]
	})
}
