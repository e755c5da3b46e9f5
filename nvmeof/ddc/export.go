package ddc

import (
	"fmt"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
)

// An Export is one entry of the discovery log, and who is told of it.
type Export struct {
	Entry fabrics.Entry

	// Links keeps fabrics apart: the entry is shown to the hosts that connect to
	// our address on one of these links, and given to the CDCs that are there.
	// Empty means every link.
	Links []string

	// Restricted shows the entry to Hosts alone, and keeps it from CDCs unless
	// [Config.RegisterRestricted] is set. Naming any host implies it.
	Restricted bool
	Hosts      []fabrics.NQN
}

func (x Export) restricted() bool { return x.Restricted || len(x.Hosts) > 0 }

// isOn reports whether x is offered on any of links.
func (x Export) isOn(links []string) bool {
	return len(x.Links) == 0 || slices.ContainsFunc(x.Links, func(l string) bool { return slices.Contains(links, l) })
}

func (x Export) equal(o Export) bool {
	return x.Entry.Equal(o.Entry) && x.Restricted == o.Restricted && slices.Equal(x.Links, o.Links) && slices.Equal(x.Hosts, o.Hosts)
}

// A catalog is one generation of the exports. It never changes.
type catalog struct {
	exports []Export
	entries []fabrics.Entry // without repeats
	byKey   map[endpoint.Key][]Export

	anyLinks, anyRestricted bool
}

func newCatalog(exports []Export) (*catalog, error) {
	c := &catalog{byKey: make(map[endpoint.Key][]Export, len(exports))}
	for _, x := range exports {
		if err := x.Entry.Validate(); err != nil {
			return nil, err
		}
		if slices.Contains(x.Links, "") {
			return nil, fmt.Errorf("%w link %q: it needs a name (entry for %q)", fabrics.ErrInvalid, "", x.Entry.NQN)
		}
		x.Entry, x.Links, x.Hosts = endpoint.Plain(x.Entry.Clone()), slices.Clone(x.Links), slices.Clone(x.Hosts)
		if !c.has(x.Entry) {
			c.entries = append(c.entries, x.Entry)
		}
		key := endpoint.KeyOf(x.Entry)
		c.exports, c.byKey[key] = append(c.exports, x), append(c.byKey[key], x)
		c.anyLinks, c.anyRestricted = c.anyLinks || len(x.Links) > 0, c.anyRestricted || x.restricted()
	}
	return c, nil
}

func (c *catalog) has(e fabrics.Entry) bool {
	return c.offers(e, func(Export) bool { return true })
}

// offers reports whether some export of e passes the test.
func (c *catalog) offers(e fabrics.Entry, test func(Export) bool) bool {
	return slices.ContainsFunc(c.byKey[endpoint.KeyOf(e)], func(x Export) bool { return test(x) && x.Entry.Equal(e) })
}

// registrable returns the entries that pass the test and can go to a CDC.
func (c *catalog) registrable(test func(Export) bool) []fabrics.Entry {
	var entries []fabrics.Entry
	for _, e := range c.entries {
		if e.Kind != fabrics.CurrentDiscovery && c.offers(e, test) {
			entries = append(entries, e)
		}
	}
	return entries
}
