package unicast

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
	"github.com/nvmfkit/nvmfkit/internal/identity"
)

// A plan is a service as it is to stand in DNS. It does not change.
type plan struct {
	service dnssd.Service // with Domain and Host filled in, and nothing about links
	links   []string      // whose addresses it follows; empty for all
	source  string        // the same for plans that give their host the same addresses
	name    dnssd.Name
	records []dnssd.Record // all but those at the host name
}

// plan checks s and works out its records.
func (c *Client) plan(s dnssd.Service) (*plan, error) {
	if err := s.Validate(); err != nil {
		return nil, err
	}
	s = s.Clone()
	links := c.cfg.Links
	if len(links) == 0 {
		links = s.Links
	}
	s.Links, s.UnlistedOn = nil, nil
	if s.Domain = cmp.Or(s.Domain, c.cfg.Domain); !s.Domain.Equal(c.cfg.Domain) {
		return nil, fmt.Errorf("%w domain %v of %q: this client publishes in %v", dnssd.ErrInvalid, s.Domain, s.Instance, c.cfg.Domain)
	}
	if label, rest := s.Host.Cut(); rest.IsZero() {
		var err error
		if s.Host, err = s.Domain.Child(cmp.Or(label, c.cfg.Host, identity.HostLabel(s.Instance))); err != nil {
			return nil, err
		}
	}
	if _, rest := s.Host.Cut(); rest.Equal(local) {
		return nil, fmt.Errorf("%w host %v of %q: only multicast DNS resolves it (RFC 6762 §3); give its first label alone", dnssd.ErrInvalid, s.Host, s.Instance)
	}
	for _, label := range s.Host.Labels() {
		if err := checkHostLabel(label); err != nil {
			return nil, err
		}
	}
	if given := s.Addrs; len(given) > 0 {
		if !s.Host.Within(s.Domain) {
			return nil, fmt.Errorf("%w host %v of %q: its addresses cannot be published, since it is not in %v", dnssd.ErrInvalid, s.Host, s.Instance, s.Domain)
		}
		if s.Addrs = c.publishable(given); len(s.Addrs) == 0 {
			return nil, fmt.Errorf("%w addresses %q of %q: loopback and link-local ones go into DNS only with AllowLocal", dnssd.ErrInvalid, given, s.Instance)
		}
	}

	records, err := s.Records()
	if err != nil {
		return nil, err
	}
	p := &plan{service: s, links: links}
	if p.source = fmt.Sprint(s.Addrs); p.follows() {
		p.source = fmt.Sprintf("links %q", links)
	}
	p.name, _ = s.Name() // Records has tried it
	_, list := p.name.Cut()
	for _, r := range records {
		if _, isAddr := r.Addr(); isAddr {
			continue
		}
		p.records = append(p.records, r)
		if r.Type == dnssd.TypePTR && !r.Name.Equal(list) {
			p.records = append(p.records, dnssd.NewPTR(p.name, r.Name))
		}
	}
	p.records = append(p.records, c.mark(p.name))
	return p, nil
}

// hasHost reports whether the host's records are published with the service.
// Those of a host outside the domain are somebody else's business.
func (p *plan) hasHost() bool { return p.service.Host.Within(p.service.Domain) }

// follows reports whether the host has this machine's addresses.
func (p *plan) follows() bool { return p.hasHost() && len(p.service.Addrs) == 0 }

// equal reports whether p and q call for the same records.
func (p *plan) equal(q *plan) bool {
	return maps.Equal(setOf(p.records), setOf(q.records)) && slices.Equal(p.service.Addrs, q.service.Addrs) &&
		(!p.follows() || slices.Equal(p.links, q.links))
}

// lists returns the names of the shared PTR sets that hold the service.
func (p *plan) lists() []dnssd.Name {
	var lists []dnssd.Name
	for _, r := range p.records {
		if !r.Name.Equal(p.name) {
			lists = append(lists, r.Name)
		}
	}
	return lists
}

// hostRecords returns the records that the service needs at its host name.
func (c *Client) hostRecords(p *plan, addrs []netip.Addr) []dnssd.Record {
	host := p.service.Host
	records := []dnssd.Record{c.mark(host), dnssd.NewPTR(host, p.name)}
	for _, a := range addrs {
		records = append(records, dnssd.NewAddr(host, a))
	}
	return records
}

// mark returns the record that says that name is ours: a DHCID for a DUID-UUID
// (RFC 4701 §3.3 to §3.5, RFC 6355 §4) that is made from the owner. DHCP servers
// that follow RFC 4703 respect it too.
func (c *Client) mark(name dnssd.Name) dnssd.Record {
	const duidUUID, typeDUID, digestSHA256 = "\x00\x04", "\x00\x02", "\x01"
	id := sha256.Sum256([]byte(c.cfg.Owner))
	digest := sha256.Sum256([]byte(duidUUID + string(id[:16]) + name.Canonical().Wire()))
	return dnssd.Record{Name: name, Type: typeDHCID, Data: typeDUID + digestSHA256 + string(digest[:])}
}

// publishable returns those of addrs that may go into DNS, sorted and without zones.
func (c *Client) publishable(addrs []netip.Addr) []netip.Addr {
	var kept []netip.Addr
	for _, a := range addrs {
		a = a.WithZone("").Unmap()
		if a.IsGlobalUnicast() || c.cfg.AllowLocal && (a.IsLoopback() || a.IsLinkLocalUnicast()) {
			kept = append(kept, a)
		}
	}
	slices.SortFunc(kept, netip.Addr.Compare)
	return slices.Compact(kept)
}

// A recordSet holds records without their TTLs, and allows for a server that changes
// the case of names.
type recordSet map[recordKey]struct{}

type recordKey struct {
	question
	data string
}

func keyOf(r dnssd.Record) recordKey {
	return recordKey{newQuestion(r.Name, r.Type), dnswire.DataKey(r.Type, r.Data)}
}

func setOf(records []dnssd.Record) recordSet {
	set := make(recordSet, len(records))
	for _, r := range records {
		set[keyOf(r)] = struct{}{}
	}
	return set
}

func (s recordSet) has(r dnssd.Record) bool {
	_, ok := s[keyOf(r)]
	return ok
}
