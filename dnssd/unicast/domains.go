package unicast

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/miekg/dns"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// A DomainKind is a use for which a network recommends domains (RFC 6763 §11).
type DomainKind string

// The kinds of domain. Each value is the label that is asked for.
const (
	BrowseDomains         DomainKind = "b"
	DefaultBrowseDomain   DomainKind = "db"
	AutomaticDomains      DomainKind = "lb" // to browse in without asking a person
	RegisterDomains       DomainKind = "r"
	DefaultRegisterDomain DomainKind = "dr"
)

// maxSubnets bounds the subnets that Domains asks about.
const maxSubnets = 32

// Domains returns the domains that the network recommends for a use (RFC 6763
// §11), in lower case and without repeats: first those listed under
// [Config.Domain], then those under the reverse names of up to 32 of this
// machine's subnets. Many servers hold no reverse zones, so a failure for a
// subnet is not an error.
func (c *Client) Domains(ctx context.Context, kind DomainKind) ([]dnssd.Name, error) {
	ctx, cancel := c.bind(ctx)
	defer cancel()
	bases := []dnssd.Name{c.cfg.Domain}
	prefixes, err := c.snapshotAddrs().prefixes(c.cfg.Links)
	if err != nil {
		return nil, fmt.Errorf("list this machine's subnets: %w", err)
	}
	for _, p := range prefixes {
		reverse, _ := dns.ReverseAddr(p.Masked().Addr().String())
		base, err := dnssd.ParseName(reverse)
		if err == nil && p.Addr().IsGlobalUnicast() && len(bases) <= maxSubnets && !slices.Contains(bases, base) {
			bases = append(bases, base)
		}
	}

	answers, errs := make([]answer, len(bases)), make([]error, len(bases))
	var wg sync.WaitGroup
	for i, base := range bases {
		wg.Go(func() {
			var name dnssd.Name
			if name, errs[i] = base.Child(string(kind), "_dns-sd", "_udp"); errs[i] == nil {
				answers[i], errs[i] = c.unsigned().lookup(ctx, c.servers(), newQuestion(name, dnssd.TypePTR))
			}
		})
	}
	wg.Wait()
	if errs[0] != nil {
		return nil, errs[0]
	}
	var domains []dnssd.Name
	for _, a := range answers {
		start := len(domains)
		for _, r := range a.records {
			if d, _ := r.PTR(); !d.IsZero() && !slices.ContainsFunc(domains, d.Equal) {
				domains = append(domains, d.Canonical())
			}
		}
		slices.SortFunc(domains[start:], func(a, b dnssd.Name) int { return strings.Compare(a.String(), b.String()) })
	}
	return domains, nil
}
