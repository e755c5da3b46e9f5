package ddc

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/ddc/internal/reconcile"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/machine"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// An Export is one entry of the discovery log, and who is told of it. Set AnyHost
// or Hosts: an Export with neither is shown to no host.
//
// An Export without AnyHost is restricted. It is kept from CDCs, which would not
// learn the restriction. But a DDC that registers stops listing itself on a link
// that has a CDC (TP8009 A.3.4), so hosts there can no longer find its restricted
// exports, and [DDC.Watch] reports that. The ways out are
// [nvmeof.AdvertiseConfig.StayListed] and [Config.RegisterRestricted].
//
// # Wildcards
//
// If the IP address of the entry is 0.0.0.0 or ::, the Export stands for one entry
// for each address of that family on Links, and they follow the addresses. Each is
// offered on all of Links, so give one Export for each fabric. Without Links it
// stands for the addresses of every link but loopback, each offered on its own link
// alone. A link-local address is used only while its link has no other of the family.
//
// Hosts drop a path that leaves the log, so entries come at once and go late. An
// address counts whether or not its link has a carrier. One that is removed keeps
// its entry for 10 minutes, or until the link has had both a carrier and another
// address to use for 5 s, or until the address is on another link.
//
// A DDC does not know the addresses of an earlier run, and an IPv6 address does not
// count until it has passed duplicate address detection. So for up to 5 s after
// [Start], hosts and CDCs that connect are kept waiting while a wildcard has no more
// than a link-local address on one of its links. After that they get the log as it
// is, so start the DDC once the addresses are configured.
type Export struct {
	Entry fabrics.Entry

	// Links keeps fabrics apart: the entry is shown to the hosts that connect to
	// our address on one of these links, and given to the CDCs that are there.
	// Empty means every link. A name that the machine does not have is accepted,
	// since the link may be plugged in later, and [DDC.Watch] reports it.
	//
	// A host that finds the DDC in DNS asks at one address only. For it to see two
	// fabrics, name the links of both here, or start a DDC for each.
	//
	// An address of ours that is on no link, as a custom listener's or dialer's may
	// be, leads to no export with Links and to no wildcard. Both are refused where
	// the links cannot be read, as on Linux without netlink.
	Links []string

	// AnyHost shows the entry to every host. Otherwise only Hosts are shown it, so
	// none if Hosts is empty. To set both is an error.
	AnyHost bool
	Hosts   []fabrics.NQN
}

func (x Export) isWildcard() bool { return x.Entry.Addr.Addr().IsUnspecified() }

// at returns the entry with another IP address.
func (x Export) at(a netip.Addr) fabrics.Entry {
	x.Entry.Addr = netip.AddrPortFrom(a, x.Entry.Addr.Port())
	return x.Entry
}

// isOn reports whether x is offered on any of links.
func (x Export) isOn(links []string) bool { return reconcile.Offer{Links: x.Links}.IsOn(links) }

func (x Export) equal(o Export) bool {
	return x.Entry.Equal(o.Entry) && x.AnyHost == o.AnyHost && slices.Equal(x.Links, o.Links) && slices.Equal(x.Hosts, o.Hosts)
}

// check returns the field that is bad, and why.
func (x Export) check() (field string, err error) {
	e := x.Entry
	if x.isWildcard() {
		if e.Addr.Port() == 0 {
			return "Entry", fmt.Errorf("%w address %q: it needs a port (entry for %q)", fabrics.ErrInvalid, e.Addr, e.NQN)
		}
		e = x.at(netip.IPv6Loopback())
	}
	if err := e.Validate(); err != nil {
		return "Entry", err
	}
	if slices.Contains(x.Links, "") {
		return "Links", fmt.Errorf("%w link %q: it needs a name (entry for %q)", fabrics.ErrInvalid, "", e.NQN)
	}
	if x.AnyHost && len(x.Hosts) > 0 {
		return "Hosts", fmt.Errorf("%w export of %q: set AnyHost or Hosts, not both", fabrics.ErrInvalid, e.NQN)
	}
	for _, host := range x.Hosts {
		if _, err := fabrics.ParseNQN(string(host)); err != nil {
			return "Hosts", fmt.Errorf("%w (entry for %q)", err, e.NQN)
		}
	}
	return "", nil
}

// copyExports checks the caller's exports and returns a copy. Those that are still in
// their place in the last copy need neither.
func copyExports(exports, last []Export) ([]Export, error) {
	exports = slices.Clone(exports)
	for i, x := range exports {
		if i < len(last) && x.equal(last[i]) {
			exports[i] = last[i]
			continue
		}
		if field, err := x.check(); err != nil {
			return nil, fmt.Errorf("in Exports[%d].%s: %w", i, field, err)
		}
		x.Entry, x.Links, x.Hosts = endpoint.Plain(x.Entry.Clone()), slices.Clone(x.Links), slices.Clone(x.Hosts)
		exports[i] = x
	}
	return exports, nil
}

// A catalog is one version of the exports. It never changes.
type catalog struct {
	exports   []Export                   // each wildcard is followed by what it stands for
	byKey     map[reconcile.Key][]Export // the same
	entries   []fabrics.Entry            // without wildcards and repeats
	wildcards []Export
	ports     []machine.Port         // what the wildcards stand for
	named     map[string]fabrics.NQN // each of the Links that were given, and an export that has it

	anyLinks, anyRestricted bool
}

// newCatalog returns the catalog of valid exports on a machine with some ports, and the keys
// whose exports are not as in old.
func newCatalog(old *catalog, exports []Export, ports []machine.Port, maxEntries int) (c *catalog, changed []reconcile.Key, _ error) {
	c = &catalog{exports: make([]Export, 0, len(exports)), ports: ports, named: make(map[string]fabrics.NQN)}
	for _, x := range exports {
		for _, link := range x.Links {
			c.named[link] = x.Entry.NQN
		}
		c.anyLinks, c.anyRestricted = c.anyLinks || len(x.Links) > 0 || x.isWildcard(), c.anyRestricted || !x.AnyHost
		if c.exports = append(c.exports, x); x.isWildcard() {
			c.expand(x, ports)
		}
	}
	changed = c.index(old)
	c.entries = make([]fabrics.Entry, 0, len(c.exports))
	seen := make(map[reconcile.Key][]fabrics.Entry)
	for _, x := range c.exports {
		if c.repeats() {
			k := reconcile.KeyOf(x.Entry)
			if slices.ContainsFunc(seen[k], x.Entry.Equal) {
				continue
			}
			seen[k] = append(seen[k], x.Entry)
		}
		if !x.isWildcard() {
			c.entries = append(c.entries, x.Entry)
		}
	}
	if len(c.entries) > maxEntries {
		return nil, nil, fmt.Errorf("%w: Exports make more entries than MaxEntries, which is %d", nvmetcp.ErrNoResources, maxEntries)
	}
	return c, changed, nil
}

func (c *catalog) expand(x Export, ports []machine.Port) {
	c.wildcards = append(c.wildcards, x)
	for _, p := range ports {
		if one := x; p.Matches(x.Entry.Addr.Addr(), x.Links) {
			if one.Entry = x.at(p.Addr); len(x.Links) == 0 {
				one.Links = []string{p.Link}
			}
			c.exports = append(c.exports, one)
		}
	}
}

// repeats reports whether several exports have one key.
func (c *catalog) repeats() bool { return len(c.byKey) < len(c.exports) }

// index makes byKey from that of old, and returns the keys that differ. Unless keys
// repeat, it passes over the exports with which both begin and end.
func (c *catalog) index(old *catalog) (changed []reconcile.Key) {
	was, now := old.exports, c.exports
	for !old.repeats() && len(was) > 0 && len(now) > 0 && was[0].equal(now[0]) {
		was, now = was[1:], now[1:]
	}
	for !old.repeats() && len(was) > 0 && len(now) > 0 && was[len(was)-1].equal(now[len(now)-1]) {
		was, now = was[:len(was)-1], now[:len(now)-1]
	}
	c.byKey = maps.Clone(old.byKey)
	for _, x := range was {
		delete(c.byKey, reconcile.KeyOf(x.Entry))
	}
	if slices.ContainsFunc(now, func(x Export) bool { return c.byKey[reconcile.KeyOf(x.Entry)] != nil }) {
		now = c.exports
		clear(c.byKey)
	}
	for _, x := range now {
		k := reconcile.KeyOf(x.Entry)
		c.byKey[k] = append(c.byKey[k], x)
	}
	for _, x := range slices.Concat(now, was) {
		if k := reconcile.KeyOf(x.Entry); !slices.EqualFunc(c.byKey[k], old.byKey[k], Export.equal) {
			changed = append(changed, k)
		}
	}
	return changed
}

// offers reports whether some export of e passes the test.
func (c *catalog) offers(e fabrics.Entry, test func(Export) bool) bool {
	return slices.ContainsFunc(c.byKey[reconcile.KeyOf(e)], func(x Export) bool { return test(x) && x.Entry.Equal(e) })
}
