package host

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/internal/links"
)

// scan reads the kernel's controllers for our host. Like libnvme, it counts among
// them those whose host the kernel does not show.
func (c *Connector) scan() error {
	all, err := c.view.kernel.controllers()
	if err != nil {
		return err
	}
	before := c.controllers
	c.controllers, c.unscanned = make(map[place][]kernelController), make(map[place]bool)
	for _, k := range all {
		if !k.belongsTo(c.view.Host()) || k.leaving() {
			continue
		}
		at := k.path.unzoned()
		var was kernelController
		if i := slices.IndexFunc(before[at], func(o kernelController) bool { return o.serial == k.serial }); i >= 0 {
			was = before[at][i]
		}
		k.source = cmp.Or(k.source, was.source) // The kernel does not show it during an outage.
		if k.via = linkOf(&c.view.links.Table, k, was); k.via == "" && !k.live() && !k.local.IsValid() && at.addr.IsValid() {
			k.via = c.view.links.Route(at.addr.Addr()) // It is not bound, so that is how it reconnects.
		}
		c.controllers[at] = append(c.controllers[at], k)
	}
	return nil
}

// unzoned returns p without its zone, which is only one of the ways to name the link
// of a connection.
func (p place) unzoned() place {
	p.addr = netip.AddrPortFrom(p.addr.Addr().WithZone(""), p.addr.Port())
	return p
}

// linkOf returns the link that k goes through, or "" if that cannot be told. The argument
// was is k as the last scan found it, or zero for a new controller.
func linkOf(table *links.Table, k, was kernelController) string {
	if link := cmp.Or(k.link, k.path.addr.Addr().Zone(), k.local.Zone()); link != "" {
		return link
	}
	if local := cmp.Or(k.source, k.local); local.IsValid() {
		return table.Of(local)
	}
	if was.name != "" {
		return was.via
	}
	return table.Toward(k.path.addr.Addr())
}

// pair chooses among the controllers of t's path: the one that we made, or else
// any that fits.
func (t *target) pair(controllers []kernelController) {
	had := t.conn != nil
	t.conn, t.cleartext = nil, ""
	o := t.options
	adopt := t.listed && t.allowed && o.permits(t.Entry) == nil
	needsTLS := t.listed && t.allowed && (o.encrypts() || t.Entry.NeedsSecureChannel())
	for _, k := range controllers {
		if k.name == t.madeName {
			t.made = k.serial
		}
		fits := t.fits(k)
		// A connection that is not bound follows the routes each time that it reconnects.
		strayed := t.held && k.link == "" && !k.local.IsValid() && k.via != "" && k.via != t.Link
		cleartext := needsTLS && fits && k.live() && !k.tls
		if cleartext {
			t.cleartext = k.name
		}
		if k.serial == t.made && !strayed || t.conn == nil && fits && (had || adopt && !cleartext) {
			t.conn = &k
		}
	}
	t.madeName, t.duplicate = "", t.duplicate && t.conn == nil
	if t.conn != nil && time.Since(t.retry) > maxRetry {
		t.failures = 0
	}
}

// link returns the link that t's address or options name, if any.
func (t *target) link() string {
	if zone := t.ID().addr.Addr().Zone(); zone != "" || t.Entry.Transport.IsRDMA() {
		return zone
	}
	return t.options.Link
}

// fits reports whether k is known to go the way that t asks.
func (t *target) fits(k kernelController) bool {
	local, link := t.options.LocalAddr, t.link()
	return t.held && k.via == t.Link || (!local.IsValid() || k.comesFrom(local)) && (link == "" || k.via == link)
}

// ambiguity returns an error if sysfs does not show whether t is connected. Such a target is
// not connected again, because that could double the path.
func (c *Connector) ambiguity(t *target) error {
	if k := t.conn; k != nil {
		if k.host != "" || k.serial == t.made {
			return nil
		}
		return fmt.Errorf("host: %v: %s is adopted, but may be another host's: this kernel shows no hostnqn in sysfs", t.Path, k.name)
	}
	if !t.listed || !t.allowed {
		return nil
	}
	at := t.ID().unzoned()
	if err := t.checkWays(&c.view.links.Table, c.controllers[at]); err != nil {
		return fmt.Errorf("host: cannot tell whether %v is connected: %w", t.Path, err)
	}
	at.addr = netip.AddrPort{}
	if unread := c.controllers[at]; len(unread) > 0 {
		return fmt.Errorf("host: cannot tell whether %v is connected: the address of %s in sysfs is not an IP address", t.Path, unread[0].name)
	}
	return nil
}

// checkWays returns an error if one of the controllers at t's address may go the way that t
// asks, and sysfs does not show whether it does.
func (t *target) checkWays(table *links.Table, controllers []kernelController) error {
	for _, k := range controllers {
		if !t.fits(k) && !t.rulesOut(table, k) {
			return fmt.Errorf("sysfs does not show which way %s goes; disconnect it, or connect it with host_iface or host_traddr", k.name)
		}
	}
	return nil
}

// rulesOut reports whether k, which does not fit t, is known to go another way.
func (t *target) rulesOut(table *links.Table, k kernelController) bool {
	link := t.link()
	if local := t.options.LocalAddr; local.IsValid() {
		if cmp.Or(k.source, k.local).IsValid() && !k.comesFrom(local) {
			return true
		}
		link = cmp.Or(link, table.Of(plain(nameZone(local))))
	}
	if link == "" || k.via != "" {
		return link != "" && k.via != link
	}
	if table.On(link, t.Entry.Addr.Addr()) {
		return false
	}
	return !table.Has(link) // Any link that exists may lead to a router.
}
