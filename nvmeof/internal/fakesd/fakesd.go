// Package fakesd is DNS-SD in memory, for tests of the roles. What is published
// can be found at once: there is no probing, cache or delay.
package fakesd

import (
	"context"
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/feed"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/watch"
)

// A Network is a set of links, known by name. The link "" is a DNS server.
type Network struct {
	services *watch.Map[dnssd.ID, dnssd.Event]

	mu        sync.Mutex // makes the choice of a name atomic
	abandoned []dnssd.ID // found until they are taken over or expire
}

// New returns a network on which nothing is published.
func New() *Network {
	return &Network{services: watch.NewMap[dnssd.ID](func(a, b dnssd.Event) bool { return a.Service.Equal(b.Service) })}
}

// Expire removes the services that were abandoned.
func (n *Network) Expire() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, id := range n.abandoned {
		n.services.Delete(id)
	}
	n.abandoned = nil
}

// Listed returns the instances that answer the base name on a link, sorted.
func (n *Network) Listed(link string) []string {
	return n.instances(link, func(s dnssd.Service) bool { return !s.Unlisted })
}

// Under returns the instances that answer a subtype on a link, sorted.
func (n *Network) Under(subtype, link string) []string {
	return n.instances(link, func(s dnssd.Service) bool { return s.HasSubtype(subtype) })
}

func (n *Network) instances(link string, match func(dnssd.Service) bool) []string {
	var names []string
	for _, ev := range n.services.Snapshot() {
		if ev.Link == link && match(ev.Service) {
			names = append(names, ev.Service.Instance)
		}
	}
	slices.Sort(names)
	return names
}

// A Node is a [dnssd.Browser] and a [dnssd.Publisher] on some of the links.
type Node struct {
	net   *Network
	addrs map[string]netip.Addr
}

// Node returns a node with the given addresses, each as "link=address".
func (n *Network) Node(addrs ...string) *Node {
	node := &Node{net: n, addrs: make(map[string]netip.Addr)}
	for _, a := range addrs {
		link, addr, _ := strings.Cut(a, "=")
		node.addrs[link] = netip.MustParseAddr(addr)
	}
	return node
}

func (n *Node) on(link string, only []string) bool {
	_, ok := n.addrs[link]
	return ok && (link == "" || len(only) == 0 || slices.Contains(only, link))
}

type change = feed.Change[dnssd.ID, dnssd.Event]

// Browse implements [dnssd.Browser].
func (n *Node) Browse(ctx context.Context, q dnssd.Query) iter.Seq2[dnssd.Event, error] {
	return func(yield func(dnssd.Event, error) bool) {
		seen := make(map[dnssd.ID]dnssd.Service)
		for c, err := range watch.Watch(ctx, n.net.services, func(c change) change { return c }) {
			if err != nil {
				return
			}
			s := c.Value.Service.Clone()
			s.Subtypes = slices.DeleteFunc(s.Subtypes, func(t string) bool { return !slices.Contains(q.Subtypes, t) })
			s.Unlisted = s.Unlisted || q.SubtypesOnly
			found := c.Kind != dnssd.Removed && n.on(c.Value.Link, q.Links) &&
				slices.Contains(q.Types, s.Type) && (!s.Unlisted || len(s.Subtypes) > 0)
			ev := dnssd.Event{Kind: dnssd.Added, Link: c.Value.Link, Service: s}
			old, known := seen[c.Key]
			switch {
			case found && known && !old.Equal(s):
				ev.Kind = dnssd.Updated
				fallthrough
			case found && !known:
				seen[c.Key] = s.Clone()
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

// Publish implements [dnssd.Publisher]. A name that is taken gets a number.
func (n *Node) Publish(ctx context.Context, s dnssd.Service) (dnssd.Publication, error) {
	p := &publication{node: n, names: watch.NewMap[int](func(a, b dnssd.Service) bool { return a.Instance == b.Instance })}
	if err := p.Update(ctx, s); err != nil {
		return nil, err
	}
	return p, nil
}

type publication struct {
	node  *Node
	names *watch.Map[int, dnssd.Service]
	ids   []dnssd.ID // guarded by Network.mu
}

func (p *publication) Update(_ context.Context, s dnssd.Service) error {
	if err := s.Validate(); err != nil {
		return err
	}
	n := p.node.net
	n.mu.Lock()
	defer n.mu.Unlock()
	others := n.services.Snapshot()
	for _, id := range slices.Concat(p.ids, n.abandoned) {
		delete(others, id)
	}
	events := p.events(s)
	for i, asked := 2, s.Instance; slices.ContainsFunc(events, func(ev dnssd.Event) bool { return others[ev.ID()].Kind != 0 }); i++ {
		s.Instance = fmt.Sprintf("%s (%d)", asked, i)
		events = p.events(s)
	}
	p.replace(events)
	if len(events) > 0 {
		p.names.Set(0, events[0].Service)
	}
	return nil
}

// events returns s as it is found on each link.
func (p *publication) events(s dnssd.Service) (events []dnssd.Event) {
	for link, addr := range p.node.addrs {
		if !p.node.on(link, s.Links) {
			continue
		}
		found := s.Clone()
		found.Domain, found.Links, found.UnlistedOn = dnssd.MustParseName("example.org"), nil, nil
		if link != "" {
			found.Domain, found.Unlisted = dnssd.MustParseName("local"), s.Unlisted || slices.Contains(s.UnlistedOn, link)
		}
		if len(found.Addrs) == 0 {
			found.Addrs = []netip.Addr{addr}
		}
		events = append(events, dnssd.Event{Kind: dnssd.Added, Link: link, Service: found})
	}
	return events
}

func (p *publication) replace(events []dnssd.Event) {
	old := p.ids
	p.ids = nil
	for _, ev := range events {
		p.ids = append(p.ids, ev.ID())
		p.node.net.services.Set(ev.ID(), ev)
		p.node.net.abandoned = slices.DeleteFunc(p.node.net.abandoned, func(id dnssd.ID) bool { return id == ev.ID() })
	}
	for _, id := range old {
		if !slices.Contains(p.ids, id) {
			p.node.net.services.Delete(id)
		}
	}
}

func (p *publication) Watch(ctx context.Context) iter.Seq2[dnssd.Service, error] {
	return watch.Watch(ctx, p.names, func(c feed.Change[int, dnssd.Service]) dnssd.Service { return c.Value.Clone() })
}

func (p *publication) Abandon() error {
	n := p.node.net
	n.mu.Lock()
	n.abandoned, p.ids = append(n.abandoned, p.ids...), nil
	n.mu.Unlock()
	return p.Close()
}

func (p *publication) Close() error {
	p.node.net.mu.Lock()
	defer p.node.net.mu.Unlock()
	p.replace(nil)
	p.names.Close()
	return nil
}
