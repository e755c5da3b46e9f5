package nvmeoftest

import (
	"context"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/feed"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/watch"
)

const (
	recordTTL     = 2 * time.Minute  // of SRV and address records (RFC 6762 §10)
	reconfirmTime = 10 * time.Second // RFC 6762 §10.4

	inDNS = "" // stands for the DNS server where a link is expected
)

var (
	localDomain = dnssd.MustParseName("local")
	dnsDomain   = dnssd.MustParseName("example.org")
)

// A cached service is one that a machine has discovered.
type cached struct {
	from   *publication
	link   string
	expiry *timer // runs while the publisher is silent
}

// Browse implements [dnssd.Browser]. It finds what [Machine.Publish] has published on the
// machine's links, in the domain "local".
//
// As with multicast DNS, a service is removed at once when the browser's link goes down,
// and two minutes after it falls silent: in a partition, when its own link goes down, or
// when it is abandoned. Unlike multicast DNS, there is no second of delay before a service
// is found or after its goodbye, the two minutes are exact, a link that does not exist is
// no error, and what was missed in a partition is made up the moment that it heals.
//
// For the real protocol, use mdns.Listen with [Machine.Context] on every machine. Its
// nodes and these methods do not hear each other.
func (m *Machine) Browse(ctx context.Context, q dnssd.Query) iter.Seq2[dnssd.Event, error] {
	return m.browse(ctx, q, func(link string) bool { return link != inDNS && covers(q.Links, link) })
}

// Services returns every service that a browse on one of the machine's links could find
// now, sorted by instance name. The link "" stands for the DNS server.
func (m *Machine) Services(link string) (all []dnssd.Service) {
	for _, ev := range m.found.Snapshot() {
		if ev.Link == link {
			all = append(all, ev.Service.Clone())
		}
	}
	slices.SortFunc(all, func(a, b dnssd.Service) int { return strings.Compare(a.Instance, b.Instance) })
	return all
}

// Reconfirm implements [dnssd.Reconfirmer]. A service that is silent is removed in 10 s.
func (m *Machine) Reconfirm(ev dnssd.Event) {
	m.fabric.do(func() {
		if c := m.cache[ev.ID()]; c != nil && c.expiry != nil && time.Until(c.expiry.due) > reconfirmTime {
			m.expire(ev.ID(), reconfirmTime)
		}
	})
}

// Publish implements [dnssd.Publisher]. A name that is taken on one of the links gets a
// number, as in "array (2)", also when a partition heals. Host names never conflict. The
// publication is a [dnssd.Abandoner].
func (m *Machine) Publish(ctx context.Context, s dnssd.Service) (dnssd.Publication, error) {
	return m.publish(ctx, s, false)
}

// A DNS is a machine's client of the fabric's DNS server, whose domain is "example.org".
// It stands for a unicast.Client. Unlike a real server, this one can always be reached,
// tells of changes at once, and gives a number to a name that is taken.
type DNS struct {
	part
	machine *Machine
}

// DNS returns the machine's client of the DNS server.
func (m *Machine) DNS() *DNS { return &DNS{m.part, m} }

// Browse implements [dnssd.Browser]. Its events have no link.
func (d *DNS) Browse(ctx context.Context, q dnssd.Query) iter.Seq2[dnssd.Event, error] {
	return d.machine.browse(ctx, q, func(link string) bool { return link == inDNS })
}

// Publish implements [dnssd.Publisher]. A publication that is abandoned stays at the
// server until another takes its name.
func (d *DNS) Publish(ctx context.Context, s dnssd.Service) (dnssd.Publication, error) {
	return d.machine.publish(ctx, s, true)
}

func (m *Machine) browse(ctx context.Context, q dnssd.Query, on func(link string) bool) iter.Seq2[dnssd.Event, error] {
	type change = feed.Change[dnssd.ID, dnssd.Event]
	return func(yield func(dnssd.Event, error) bool) {
		if _, err := q.Names(localDomain); err != nil {
			yield(dnssd.Event{}, err)
			return
		}
		seen := make(map[dnssd.ID]dnssd.Service)
		for c := range watch.Watch(ctx, m.found, func(c change) change { return c }) { // It has no errors.
			s, found := answer(q, c.Value.Service)
			found = found && c.Kind != dnssd.Removed && on(c.Value.Link)
			ev := dnssd.Event{Kind: dnssd.Added, Link: c.Value.Link, Service: s}
			switch old, known := seen[c.Key]; {
			case found && !known:
				seen[c.Key] = s.Clone()
			case found && !old.Equal(s):
				ev.Kind, seen[c.Key] = dnssd.Updated, s.Clone()
			case !found && known:
				ev.Kind, ev.Service = dnssd.Removed, old
				delete(seen, c.Key)
			default:
				continue
			}
			if !yield(ev, nil) {
				return
			}
		}
	}
}

// answer returns a copy of s as q shows it, and whether q finds it at all.
func answer(q dnssd.Query, s dnssd.Service) (_ dnssd.Service, found bool) {
	var subtypes []string
	for _, t := range q.Subtypes {
		if s.HasSubtype(t) {
			subtypes = append(subtypes, strings.ToLower(t))
		}
	}
	slices.Sort(subtypes)
	s = s.Clone()
	s.Subtypes, s.Unlisted = slices.Compact(subtypes), s.Unlisted || q.SubtypesOnly
	asked := func(t dnssd.Type) bool {
		return t.Protocol == s.Type.Protocol && strings.EqualFold(t.Name, s.Type.Name)
	}
	return s, slices.ContainsFunc(q.Types, asked) && (!s.Unlisted || len(s.Subtypes) > 0)
}

// hears reports whether what p sends on a link arrives at m.
func (m *Machine) hears(p *publication, link string) bool {
	return link == inDNS || m.fabric.passes(p.machine, link, m, link) && m.works(link) && p.machine.works(link)
}

// works reports whether multicast DNS can use a link.
func (m *Machine) works(link string) bool { return m.isUp(link) && len(m.link(link).Addrs) > 0 }

// hear brings the cache up to date with p. A goodbye is sent only once, so it is lost
// unless it arrives now.
func (m *Machine) hear(p *publication) {
	var discovered []dnssd.ID
	for id, ev := range p.events {
		if m.hears(p, ev.Link) {
			if old := m.cache[id]; old != nil {
				old.expiry.stop()
			}
			m.cache[id], discovered = &cached{from: p, link: ev.Link}, append(discovered, id)
			m.found.Set(id, ev)
		}
	}
	for _, id := range p.discovered[m] {
		switch c := m.cache[id]; {
		case c == nil || c.from != p || slices.Contains(discovered, id):
		case m.hears(p, c.link) && p.state != abandoned:
			m.forget(id)
		default:
			m.expire(id, recordTTL)
		}
	}
	p.discovered[m] = discovered
}

func (m *Machine) expire(id dnssd.ID, d time.Duration) {
	c := m.cache[id]
	c.expiry.stop()
	c.expiry = m.fabric.after(d, func() { m.forget(id) })
}

func (m *Machine) forget(id dnssd.ID) {
	m.cache[id].expiry.stop()
	delete(m.cache, id)
	m.found.Delete(id)
}

// reviewServices follows a change to the network, which concerns m alone unless that is nil.
func (f *Fabric) reviewServices(m *Machine) {
	for i, p := range f.publications {
		rivals := f.publications // A machine that comes back probes for its names again.
		switch {
		case m == nil:
			rivals = rivals[:i] // Otherwise the older publication keeps its name.
		case m != p.machine:
			m.hear(p)
			continue
		}
		if p.state == published {
			p.place(rivals)
		}
		p.announce()
	}
	if m != nil {
		for id, c := range m.cache {
			if c.link != inDNS && !m.works(c.link) {
				m.forget(id)
			}
		}
	}
}
