package ddc

import (
	"fmt"
	"hash/maphash"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/ddc/internal/reconcile"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/machine"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// An Export is one entry of the discovery log, with the hosts and links that may see it.
// Set AnyHost or Hosts: an Export with neither is shown to no host.
//
// An Export without AnyHost is restricted, and by default the DDC does not register it with
// CDCs. But a DDC that registers stops advertising itself on a link that has a CDC (TP8009
// A.3.4). Hosts there can then no longer find the export, and [DDC.Watch] reports that. To
// avoid it, choose another [Policy] or set [nvmeof.AdvertiseConfig.StayListed].
//
// # Wildcards
//
// If the IP address of the entry is 0.0.0.0 or ::, the Export stands for one entry for each
// address of that family on Links. They all have the Export's PortID. Each is offered on
// all of Links, so give one Export for each fabric: a host then learns of every port there,
// whichever one it asks. Without Links, the Export stands for the addresses of every link
// but loopback, each offered on its own link alone. A CDC that is reached through a
// management port then gets none of the others. A link-local address is used only while its
// link has no other of the family.
//
// The entries follow the addresses. Linux reports changes, and other systems are polled
// once a second. Hosts disconnect a path that leaves the log, so the DDC removes entries
// late:
//
//   - If an address is added, its entry appears at once. If it moves to another link, its
//     entry moves with it.
//   - If a link loses its carrier, its entries stay.
//   - If an address is removed from a link that has a carrier and another address, its
//     entry goes after 5 s.
//   - If an address is removed otherwise, or with its link, its entry goes after 10 minutes.
//
// The DDC does not know the addresses of an earlier run, and an IPv6 address counts only
// once it has passed duplicate address detection. So for up to 5 s after [Start], it keeps
// hosts and CDCs waiting while a wildcard has no more than a link-local address on one of
// its links. After that they get the log as it is, so start the DDC once the addresses are
// configured.
type Export struct {
	Entry fabrics.Entry

	// Links keeps fabrics apart: the entry is shown to the hosts that connect to our
	// address on one of these links, and registered with the CDCs that are discovered on,
	// or reached from, one of them. Empty means every link. A name that the machine does
	// not have is accepted, since the link may be plugged in later, and [DDC.Watch] reports
	// it.
	//
	// A CDC that is discovered on two fabrics gets the entries of both, and keeps them when
	// a link fails. Prefer push for such a CDC, because a pull replaces all the entries. If
	// the DDC restarts and takes more than 1.25 s to discover the CDC on one fabric, that
	// fabric's entries are missing until it does.
	//
	// A host that asks for port-local entries gets those whose Links name its link, and
	// those whose address is on no other link.
	//
	// A host that finds the DDC in DNS asks at one address only. For it to see two fabrics,
	// name the links of both here, or start a DDC for each.
	//
	// A custom listener or dialer may have a local address that is on no link. Its peers
	// then get no export with Links, and no wildcard. Where the links cannot be read, as on
	// Linux without netlink, the DDC runs but refuses both kinds of export.
	Links []string

	// AnyHost shows the entry to every host. Otherwise only Hosts are shown it, so
	// none if Hosts is empty. To set both is an error.
	AnyHost bool
	Hosts   []fabrics.NQN

	// Policy says whether and how a restricted export is registered with CDCs. It is
	// ignored with AnyHost.
	Policy Policy
}

// An export is the DDC's own copy of an Export. It never changes, so catalogs share it.
type export struct {
	Export
	sum uint64 // see sumOf
}

func newExport(x Export) *export {
	x.Entry, x.Links, x.Hosts = endpoint.Plain(x.Entry.Clone()), slices.Clone(x.Links), slices.Clone(x.Hosts)
	return &export{x, sumOf(x.Entry)}
}

var seed = maphash.MakeSeed()

// sumOf returns a hash of the key of e, which is valid within this process and is quicker
// to look up.
func sumOf(e fabrics.Entry) uint64 { return maphash.Comparable(seed, endpoint.KeyOf(e)) }

func (x *Export) isWildcard() bool { return x.Entry.Addr.Addr().IsUnspecified() }

// at returns the entry with another IP address.
func (x *Export) at(a netip.Addr) fabrics.Entry {
	e := x.Entry
	e.Addr = netip.AddrPortFrom(a, e.Addr.Port())
	return e
}

// isOn reports whether x is offered on any of links.
func (x *Export) isOn(links []string) bool { return reconcile.Offer{Links: x.Links}.IsOn(links) }

func (x *Export) equal(o *Export) bool {
	return x.Entry.Equal(o.Entry) && x.AnyHost == o.AnyHost && x.Policy == o.Policy && slices.Equal(x.Links, o.Links) && slices.Equal(x.Hosts, o.Hosts)
}

// check returns the field that is bad, and why.
func (x *Export) check() (field string, err error) {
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
	if x.Policy > Unzoned {
		return "Policy", fmt.Errorf("%w policy %d (entry for %q)", fabrics.ErrInvalid, x.Policy, e.NQN)
	}
	for _, host := range x.Hosts {
		if _, err := fabrics.ParseNQN(string(host)); err != nil {
			return "Hosts", fmt.Errorf("%w (entry for %q)", err, e.NQN)
		}
	}
	return "", nil
}

// copyExports checks the caller's exports and returns a copy. It reuses each export that is
// unchanged and at the same index in the last copy.
func copyExports(exports []Export, last []*export) ([]*export, error) {
	copies := make([]*export, len(exports))
	for i := range exports {
		x := &exports[i]
		if i < len(last) && x.equal(&last[i].Export) {
			copies[i] = last[i]
			continue
		}
		if field, err := x.check(); err != nil {
			return nil, fmt.Errorf("in Exports[%d].%s: %w", i, field, err)
		}
		copies[i] = newExport(*x)
	}
	return copies, nil
}

// A catalog is one version of the exports. It never changes.
type catalog struct {
	exports   []*export            // each wildcard is followed by its expansions
	byKey     map[uint64][]*export // the same, by their sums
	listed    []*export            // one for each entry of the log, so without wildcards and repeats
	wildcards []*export
	ports     []machine.Port         // the addresses to which the wildcards expand
	named     map[string]fabrics.NQN // each of the Links that were given, and an export that has it
}

// newCatalog returns the catalog of valid exports on a machine with some ports.
func newCatalog(exports []*export, ports []machine.Port, maxEntries int) (*catalog, error) {
	n := len(exports)
	c := &catalog{
		exports: make([]*export, 0, n), byKey: make(map[uint64][]*export, n), listed: make([]*export, 0, n),
		ports: ports, named: make(map[string]fabrics.NQN),
	}
	for _, x := range exports {
		for _, link := range x.Links {
			c.named[link] = x.Entry.NQN
		}
		if c.add(x); x.isWildcard() {
			c.expand(x)
		}
		if len(c.listed) > maxEntries {
			return nil, fmt.Errorf("%w: Exports make more entries than MaxEntries, which is %d", nvmetcp.ErrNoResources, maxEntries)
		}
	}
	return c, nil
}

func (c *catalog) add(x *export) {
	c.exports = append(c.exports, x)
	others := c.byKey[x.sum]
	if others == nil {
		c.byKey[x.sum] = slices.Clip(c.exports[len(c.exports)-1:]) // Most keys need no list of their own.
	} else {
		c.byKey[x.sum] = append(others, x)
	}
	if !x.isWildcard() && !slices.ContainsFunc(others, func(o *export) bool { return o.Entry.Equal(x.Entry) }) {
		c.listed = append(c.listed, x)
	}
}

func (c *catalog) expand(x *export) {
	c.wildcards = append(c.wildcards, x)
	for _, p := range c.ports {
		if p.Matches(x.Entry.Addr.Addr(), x.Links) {
			one := x.Export
			if one.Entry = x.at(p.Addr); len(x.Links) == 0 {
				one.Links = []string{p.Link}
			}
			c.add(newExport(one))
		}
	}
}

// without returns the exports of c for whose keys other has different exports.
func (c *catalog) without(other *catalog) (rest []*export) {
	same := func(x, y *export) bool { return x == y || x.equal(&y.Export) }
	for i, x := range c.exports {
		if (i >= len(other.exports) || !same(x, other.exports[i])) && !slices.EqualFunc(c.byKey[x.sum], other.byKey[x.sum], same) {
			rest = append(rest, x)
		}
	}
	return rest
}

// offers reports whether some export of e passes the test.
func (c *catalog) offers(e fabrics.Entry, test func(*export) bool) bool {
	return slices.ContainsFunc(c.byKey[sumOf(e)], func(x *export) bool { return test(x) && x.Entry.Equal(e) })
}
