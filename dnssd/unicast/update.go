package unicast

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
)

// An update is the content of an UPDATE message, which a server applies in full
// or not at all. Each RR is built afresh, as a section gives it its class and TTL.
type update struct {
	subject       dnssd.Name // for errors
	prerequisites []dns.RR
	changes       []dns.RR
	lease         time.Duration

	outcomeUnknown bool // set by send: a server may have applied it without saying so
}

func newRR(r dnssd.Record, class uint16, ttl time.Duration) dns.RR {
	r.TTL = ttl
	rr := dnswire.ToRR(r)
	rr.Header().Class = class
	return rr
}

// requireOnly requires that r be the one record of its name and type (RFC 2136 §2.4.2).
func (u *update) requireOnly(r dnssd.Record) {
	u.prerequisites = append(u.prerequisites, newRR(r, dns.ClassINET, 0))
}

// requireNone requires that name have no record of a type (§2.4.3), or for
// TypeANY none at all (§2.4.5).
func (u *update) requireNone(name dnssd.Name, t dnssd.RecordType) {
	u.prerequisites = append(u.prerequisites, newRR(dnssd.Record{Name: name, Type: t}, dns.ClassNONE, 0))
}

// add adds records (§2.5.1).
func (u *update) add(ttl time.Duration, records ...dnssd.Record) {
	for _, r := range records {
		u.changes = append(u.changes, newRR(r, dns.ClassINET, ttl))
	}
}

// clear deletes all the records of some types at name (§2.5.2).
func (u *update) clear(name dnssd.Name, types ...dnssd.RecordType) {
	for _, t := range types {
		u.changes = append(u.changes, newRR(dnssd.Record{Name: name, Type: t}, dns.ClassANY, 0))
	}
}

// remove deletes one record from its set (§2.5.4).
func (u *update) remove(r dnssd.Record) { u.changes = append(u.changes, newRR(r, dns.ClassNONE, 0)) }

// A zone is where updates go. Its first server is the one to try first.
type zone struct {
	name    dnssd.Name
	servers []string
}

// findZone finds the zone of the domain and its primary (RFC 2136 §4).
func (c *Client) findZone(ctx context.Context) (*zone, error) {
	z := &zone{name: c.cfg.Zone}
	if c.cfg.Primary != "" {
		if z.servers = []string{c.cfg.Primary}; !z.name.IsZero() {
			return z, nil
		}
	}
	// The SOA record is the answer at the top of a zone, and the authority for a
	// denial below it (RFC 2308 §3).
	name := cmp.Or(z.name, c.cfg.Domain)
	r, server, err := c.signed().askAny(ctx, c.servers(), newQuestion(name, typeSOA))
	if err != nil {
		return nil, err
	}
	soa := cmp.Or(findSOA(r.Answer), findSOA(r.Ns), new(dns.SOA))
	apex, _ := dnssd.ParseName(soa.Hdr.Name)
	if apex.IsZero() || !name.Within(apex) {
		return nil, &Error{Server: server, Name: name, Err: fmt.Errorf("%w: no SOA record names its zone; check the domain, or give the zone and its primary", ErrNotAuthoritative)}
	}
	if z.name = cmp.Or(z.name, apex); z.servers != nil {
		return z, nil
	}

	// A server that was named and holds the zone is most often its primary, under
	// an address that the SOA record may not tell.
	port := "53"
	if r.Authoritative && len(c.cfg.Servers) > 0 {
		z.servers = []string{server}
		_, port, _ = net.SplitHostPort(server)
	}
	primary, _ := dnssd.ParseName(soa.Ns)
	for _, t := range []dnssd.RecordType{dnssd.TypeA, dnssd.TypeAAAA} {
		a, lookupErr := c.signed().lookup(ctx, c.servers(), newQuestion(primary, t))
		err = cmp.Or(err, lookupErr)
		for _, r := range a.records[:min(len(a.records), 2)] {
			addr, _ := r.Addr()
			if s := net.JoinHostPort(addr.String(), port); !slices.Contains(z.servers, s) {
				z.servers = append(z.servers, s)
			}
		}
	}
	if z.servers == nil {
		return nil, cmp.Or[error](err, &Error{Server: server, Name: primary, Err: fmt.Errorf("%w: the primary of zone %v has no address; give the primary", ErrNotAuthoritative, z.name)})
	}
	return z, nil
}

// send gives u to the first server of z that deals with it (RFC 2136 §4.6), and
// returns the lease that holds.
func (c *Client) send(ctx context.Context, z *zone, u *update) (time.Duration, error) {
	var failure error
	for i, server := range z.servers {
		lease, err := c.sendTo(ctx, server, z.name, u)
		u.outcomeUnknown = u.outcomeUnknown || mayHaveApplied(err)
		if weight(err) == 0 {
			z.servers[0], z.servers[i] = server, z.servers[0]
			return lease, err
		}
		if weight(err) > weight(failure) {
			failure = err
		}
	}
	return 0, failure
}

// mayHaveApplied reports whether an update may have been applied despite err. A server
// that forwards it says SERVFAIL when the primary's reply is lost.
func mayHaveApplied(err error) bool {
	if op, ok := errors.AsType[*net.OpError](err); err == nil || ok && op.Op == "dial" {
		return false
	}
	e, ok := errors.AsType[*Error](err)
	return !ok || e.Code == dns.RcodeSuccess || e.Code == dns.RcodeServerFailure
}

// weight ranks the failures after which the next server is tried, by how much they
// say about the primary. It is zero for an outcome that is final.
func weight(err error) int {
	switch {
	case errors.Is(err, ErrUnreachable):
		return 1
	case errors.Is(err, ErrRefused), errors.Is(err, ErrNotAuthoritative), errors.Is(err, ErrBadKey):
		return 2
	case errors.Is(err, ErrServerFailure):
		return 3
	}
	return 0
}

// sendTo gives u to one server. It uses TCP: a signed update seldom fits in 512
// bytes, and a datagram that comes late could undo a later one (RFC 2136 §5.7).
func (c *Client) sendTo(ctx context.Context, server string, zone dnssd.Name, u *update) (time.Duration, error) {
	m := new(dns.Msg).SetUpdate(dnswire.ToName(zone))
	m.Answer, m.Ns, m.Compress = u.prerequisites, u.changes, true
	if u.lease > 0 {
		opt := m.SetEdns0(dnswire.UDPSize, false).IsEdns0()
		opt.Option = append(opt.Option, &dns.EDNS0_UL{Code: dns.EDNS0UL, Lease: uint32(u.lease / time.Second)})
	}
	key := c.cfg.Key
	packed, mac, err := key.sign(m)
	if err != nil {
		return 0, err
	} else if len(packed) > dns.MaxMsgSize {
		return 0, fmt.Errorf("%w service %v: its update has %d bytes, over the limit of %d", dnssd.ErrInvalid, u.subject, len(packed), dns.MaxMsgSize)
	}

	c.updates.Add(1)
	r, err := c.exchange(ctx, "tcp", server, m, packed)
	if err != nil && ctx.Err() != nil {
		return 0, context.Cause(ctx)
	} else if err != nil {
		return 0, &Error{Server: server, Name: u.subject, Err: err}
	}
	fail := &Error{Server: server, Name: u.subject, Code: r.Rcode}
	if sig := r.IsTsig(); sig != nil && sig.Error == dns.RcodeBadTime {
		fail.Code, fail.Err = dns.RcodeBadTime, skewCause(sig)
		return 0, fail
	} else if sig != nil && sig.Error != 0 {
		fail.Code = int(sig.Error)
	}
	if fail.Code != dns.RcodeSuccess {
		fail.Err = updateCause(fail.Code, zone, key)
	}
	// A server cannot sign when it does not know the key, so a refusal is taken as
	// it comes. What it says about the zone must be signed.
	if key != nil && (fail.Err == nil || errors.Is(fail.Err, errPrerequisite)) {
		fail.Err = cmp.Or(key.verify(r.packed, r.Msg, mac), fail.Err)
	}
	if fail.Err != nil {
		return 0, fail
	}
	return grantedLease(r.Msg, u.lease), nil
}

// grantedLease returns the lease of a reply. A server that gives none is treated
// as if it had granted what was asked (RFC 9664 §4.2).
func grantedLease(r *dns.Msg, asked time.Duration) time.Duration {
	if opt := r.IsEdns0(); opt != nil && asked > 0 {
		for _, o := range opt.Option {
			if ul, ok := o.(*dns.EDNS0_UL); ok && ul.Lease > 0 {
				return time.Duration(ul.Lease) * time.Second
			}
		}
	}
	return asked
}
