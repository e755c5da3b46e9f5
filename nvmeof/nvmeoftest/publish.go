package nvmeoftest

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/feed"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/watch"
)

type publicationState int

const (
	published publicationState = iota
	withdrawn
	abandoned
)

type publication struct {
	machine    *Machine
	inDNS      bool
	state      publicationState
	asked      dnssd.Service
	number     int                      // of the instance name that it holds; 1 is the one asked for
	events     map[dnssd.ID]dnssd.Event // the service as it is found on each link
	discovered map[*Machine][]dnssd.ID  // which of those arrive where
	held       *watch.Map[struct{}, dnssd.Service]
}

func (m *Machine) publish(ctx context.Context, s dnssd.Service, inDNS bool) (dnssd.Publication, error) {
	p := &publication{
		machine: m, inDNS: inDNS, discovered: make(map[*Machine][]dnssd.ID),
		held: watch.NewMap[struct{}](func(a, b dnssd.Service) bool { return a.Instance == b.Instance && a.Host == b.Host }),
	}
	if err := p.Update(ctx, s); err != nil {
		return nil, err
	}
	return p, nil
}

func (p *publication) Update(ctx context.Context, s dnssd.Service) error {
	if err := cmp.Or(ctx.Err(), s.Validate()); err != nil {
		return err
	}
	f := p.machine.fabric
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case p.state != published:
		return net.ErrClosed
	case s.Instance != p.asked.Instance:
		p.number, f.publications = 1, append(without(f.publications, p), p)
	}
	p.asked = s.Clone()
	p.place(f.publications)
	f.publications = slices.DeleteFunc(f.publications, func(o *publication) bool { return o.state == abandoned && p.clashes(o) })
	p.announce()
	return nil
}

// place works out the events, under a name that none of rivals holds.
func (p *publication) place(rivals []*publication) {
	for ; ; p.number++ {
		s := p.named()
		if p.events = p.eventsOf(s); !slices.ContainsFunc(rivals, func(o *publication) bool { return o.state == published && p.clashes(o) }) {
			if len(p.events) > 0 {
				p.held.Set(struct{}{}, s)
			}
			return
		}
	}
}

func (p *publication) clashes(o *publication) bool {
	if o == p || o.inDNS != p.inDNS {
		return false
	}
	for id, ev := range p.events {
		if _, same := o.events[id]; same && p.machine.hears(o, ev.Link) {
			return true
		}
	}
	return false
}

// named returns the service with the names that p holds.
func (p *publication) named() dnssd.Service {
	s := p.asked.Clone()
	if p.number > 1 {
		suffix := fmt.Sprintf(" (%d)", p.number)
		s.Instance = strings.ToValidUTF8(s.Instance[:min(len(s.Instance), dnssd.MaxLabelLen-len(suffix))], "") + suffix
	}
	if s.Domain = localDomain; p.inDNS {
		s.Domain = dnsDomain
	}
	if labels := append(s.Host.Labels(), p.machine.name); len(labels) <= 2 {
		s.Host, _ = s.Domain.Child(labels[0]) // Both have been checked.
	}
	return s
}

// eventsOf returns s as it is found on each link.
func (p *publication) eventsOf(s dnssd.Service) map[dnssd.ID]dnssd.Event {
	events := make(map[dnssd.ID]dnssd.Event)
	add := func(link string, own []netip.Addr) {
		found := s.Clone()
		found.Links, found.UnlistedOn, found.Addrs = nil, nil, nil
		found.Unlisted = s.Unlisted || slices.Contains(s.UnlistedOn, link)
		if len(s.Addrs) > 0 {
			own = s.Addrs
		}
		for _, a := range own {
			if a.Zone() == "" || a.Zone() == link || link == inDNS && !isLinkLocal(a) {
				found.Addrs = append(found.Addrs, zoned(a, link))
			}
		}
		if slices.SortFunc(found.Addrs, netip.Addr.Compare); len(found.Addrs) > 0 {
			ev := dnssd.Event{Kind: dnssd.Added, Link: link, Service: found}
			events[ev.ID()] = ev
		}
	}
	if p.inDNS {
		add(inDNS, p.machine.globalAddrs(s.Links))
		return events
	}
	for _, l := range p.machine.links {
		if covers(s.Links, l.Name) && p.machine.works(l.Name) {
			add(l.Name, addrsOf(l))
		}
	}
	return events
}

func (p *publication) announce() {
	for _, m := range p.machine.fabric.machines {
		m.hear(p)
	}
}

func (p *publication) Watch(ctx context.Context) iter.Seq2[dnssd.Service, error] {
	return watch.Watch(ctx, p.held, func(c feed.Change[struct{}, dnssd.Service]) dnssd.Service { return c.Value.Clone() })
}

func (p *publication) Abandon() error { return p.end(abandoned) }
func (p *publication) Close() error   { return p.end(withdrawn) }

func (p *publication) end(state publicationState) error {
	f := p.machine.fabric
	f.mu.Lock()
	defer f.mu.Unlock()
	if p.state != published {
		return nil
	}
	p.state = state
	p.held.Close()
	if state == withdrawn || !p.inDNS {
		p.events, f.publications = nil, without(f.publications, p)
		p.announce()
	}
	return nil
}
