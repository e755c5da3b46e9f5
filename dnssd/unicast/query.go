package unicast

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
)

const (
	typeSOA   = dnssd.RecordType(dns.TypeSOA)
	typeDHCID = dnssd.RecordType(dns.TypeDHCID)

	maxCNAMEs = 8

	// failoverDelay is how long a server may be silent before the next is asked too.
	failoverDelay = 300 * time.Millisecond
)

// A question names a set of records. It is a map key.
type question struct {
	name dnssd.Name // canonical
	typ  dnssd.RecordType
}

func newQuestion(name dnssd.Name, t dnssd.RecordType) question { return question{name.Canonical(), t} }

// An answer is a set of records, perhaps empty, and how long it holds.
type answer struct {
	records []dnssd.Record
	ttl     time.Duration
}

// servers returns the servers that take queries.
func (c *Client) servers() []string {
	if len(c.cfg.Servers) > 0 {
		return c.cfg.Servers
	}
	servers, _, _ := c.system.resolver() // it has succeeded in New, so it cannot fail
	return servers
}

// An asker puts questions to servers.
type asker struct {
	*Client
	key *Key // nil for none
}

// unsigned asks as any host would.
func (c *Client) unsigned() asker { return asker{c, nil} }

// signed asks with the key of the updates. A server may choose its view of the zone
// by the key, and other views do not show what the updates did.
func (c *Client) signed() asker { return asker{c, c.cfg.Key} }

// lookup answers q, following CNAME records. The records have the name of q.
func (c asker) lookup(ctx context.Context, servers []string, q question) (answer, error) {
	a := answer{ttl: math.MaxInt64}
	for name, hops := q.name, 0; ; {
		r, server, err := c.askAny(ctx, servers, question{name, q.typ})
		if err != nil {
			return answer{}, err
		}
		sets := make(map[question][]dnssd.Record)
		for _, rr := range r.Answer {
			if rec, ok := dnswire.FromRR(rr); ok {
				key := newQuestion(rec.Name, rec.Type)
				sets[key] = append(sets[key], rec)
			}
		}
		asked := name
		for aliases := sets[question{name, dnswire.TypeCNAME}]; aliases != nil; aliases = sets[question{name, dnswire.TypeCNAME}] {
			target, err := dnssd.NameFromWire(aliases[0].Data)
			if hops++; err != nil || hops > maxCNAMEs {
				return answer{}, &Error{Server: server, Name: q.name, Err: fmt.Errorf("%w: its CNAME records loop, or are more than %d", ErrBadReply, maxCNAMEs)}
			}
			name, a.ttl = target.Canonical(), min(a.ttl, aliases[0].TTL)
		}
		for _, rec := range sets[question{name, q.typ}] {
			rec.Name = q.name
			a.records, a.ttl = append(a.records, rec), min(a.ttl, rec.TTL)
		}
		if a.records != nil {
			return a, nil
		}
		if soa := findSOA(r.Ns); soa != nil { // RFC 2308 §5
			return answer{ttl: min(a.ttl, time.Duration(min(soa.Hdr.Ttl, soa.Minttl))*time.Second)}, nil
		} else if name == asked {
			return answer{}, nil
		}
	}
}

func findSOA(section []dns.RR) *dns.SOA {
	for _, rr := range section {
		if soa, ok := rr.(*dns.SOA); ok {
			return soa
		}
	}
	return nil
}

// askAny returns the first answer to q from any of servers, and who gave it. A
// server is asked when the one before it has failed or is slow.
func (c asker) askAny(ctx context.Context, servers []string, q question) (*dns.Msg, string, error) {
	if len(servers) == 1 {
		r, err := c.ask(ctx, servers[0], q)
		return r, servers[0], err
	}
	type result struct {
		index int
		msg   *dns.Msg
		err   error
	}
	var wg sync.WaitGroup
	defer wg.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	results := make(chan result, len(servers))
	first := int(c.preferred.Load())
	var err error
	for started, failed := 0, 0; failed < len(servers); {
		var slow <-chan time.Time
		if started < len(servers) {
			i := (first + started) % len(servers)
			wg.Go(func() {
				msg, err := c.ask(ctx, servers[i], q)
				results <- result{i, msg, err}
			})
			started, slow = started+1, time.After(failoverDelay)
		}
		select {
		case <-slow:
		case r := <-results:
			if r.err == nil {
				c.preferred.Store(uint32(r.index))
				return r.msg, servers[r.index], nil
			}
			failed, err = failed+1, cmp.Or(err, r.err)
		}
	}
	return nil, "", err
}

// ask puts q to one server. A reply that it returns is complete: the records that
// it lacks do not exist. A server that does not take the key for a query, such as
// a resolver, is asked again without.
func (c asker) ask(ctx context.Context, server string, q question) (*dns.Msg, error) {
	c.queries.Add(1)
	key := c.key
	if _, keyless := c.keyless.Load(server); keyless {
		key = nil
	}
	for network, edns := "udp", true; ; {
		m := new(dns.Msg).SetQuestion(dnswire.ToName(q.name), uint16(q.typ))
		if edns {
			m.SetEdns0(dnswire.UDPSize, false)
		}
		packed, mac, err := key.sign(m)
		if err != nil {
			return nil, err
		}
		r, err := c.exchange(ctx, network, server, m, packed)
		fail := &Error{Server: server, Name: q.name, Err: err}
		switch {
		case ctx.Err() != nil:
			return nil, context.Cause(ctx)
		case err != nil:
		case r.Truncated && network == "udp":
			network = "tcp"
			continue
		case key != nil && (r.Rcode == dns.RcodeRefused || key.verify(r.packed, r.Msg, mac) != nil):
			key = nil
			c.keyless.Store(server, true)
			continue
		case r.Truncated:
			fail.Err = errListSize
		case edns && r.IsEdns0() == nil && (r.Rcode == dns.RcodeFormatError || r.Rcode == dns.RcodeNotImplemented):
			edns = false // RFC 6891 §7
			continue
		case r.Rcode == dns.RcodeServerFailure && network == "tcp": // Knot, when the answer is too large
			fail.Code, fail.Err = r.Rcode, fmt.Errorf("%w; the answer may be over 65,535 bytes", queryCause(r.Rcode))
		case r.Rcode != dns.RcodeSuccess && r.Rcode != dns.RcodeNameError:
			fail.Code, fail.Err = r.Rcode, queryCause(r.Rcode)
		case isReferral(r.Msg):
			fail.Err = fmt.Errorf("%w: it neither holds the name nor recurses; name the zone's own server, or a resolver", ErrNotAuthoritative)
		default:
			return r.Msg, nil
		}
		return nil, fail
	}
}

// isReferral tells "ask elsewhere" from "there is none" (RFC 2308 §2.2).
func isReferral(r *dns.Msg) bool {
	if r.Rcode != dns.RcodeSuccess || r.Authoritative || len(r.Answer) > 0 || findSOA(r.Ns) != nil {
		return false
	}
	return !r.RecursionAvailable || slices.ContainsFunc(r.Ns, func(rr dns.RR) bool { return rr.Header().Rrtype == dns.TypeNS })
}
