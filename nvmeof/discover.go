package nvmeof

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Selection is a set of the names under which controllers are found (A.1.1).
type Selection uint8

// The names that can be selected. Combine them with |.
const (
	Listed Selection = 1 << iota // _nvme-disc: controllers that offer themselves to hosts
	CDCs                         // _cdc._sub._nvme-disc
	Pulls                        // _ddcpull._sub._nvme-disc: DDCs that ask for a pull
)

// A Query selects the controllers to discover. The zero value is a host's.
type Query struct {
	// Select is which controllers to report. Zero means Listed|CDCs, which leaves out a DDC
	// that has stopped answering the base name because of a CDC.
	Select Selection

	// Links limits discovery to the named links. Empty means every link.
	Links []string
}

func (q Query) selection() Selection { return cmp.Or(q.Select, Listed|CDCs) }

// browse returns the question to ask. The role of a listed controller comes from
// its subtypes, so those are asked for with it.
func (q Query) browse() dnssd.Query {
	sel := q.selection()
	b := dnssd.Query{
		Types:        []dnssd.Type{serviceType(dnssd.TCP), serviceType(dnssd.UDP)},
		SubtypesOnly: sel&Listed == 0,
		Links:        q.Links,
	}
	if sel&(Listed|CDCs) != 0 {
		b.Subtypes = append(b.Subtypes, subtypeCDC)
	}
	if sel&(Listed|Pulls) != 0 {
		b.Subtypes = append(b.Subtypes, subtypePull)
	}
	return b
}

func (q Query) matches(s dnssd.Service) bool {
	sel := q.selection()
	return sel&Listed != 0 && !s.Unlisted ||
		sel&CDCs != 0 && s.HasSubtype(subtypeCDC) ||
		sel&Pulls != 0 && s.HasSubtype(subtypePull)
}

// An Event reports a change to one controller on one link. A controller that is discovered
// on two links has events on each, with that link's addresses.
type Event struct {
	Kind       dnssd.EventKind
	Link       string     // where it was discovered; empty for a DNS server
	Controller Controller // for Removed, the state that was last reported
}

// An ID identifies the subject of events, and is a map key.
type ID struct {
	instance  dnssd.ID
	transport fabrics.Transport
}

// ID returns the same value for all events about one instance name and
// transport on one link.
func (e Event) ID() ID {
	s := dnssd.Service{Instance: e.Controller.Instance, Type: serviceType(dnssd.TCP), Domain: e.Controller.Domain}
	return ID{dnssd.Event{Link: e.Link, Service: s}.ID(), cmp.Or(e.Controller.Transport, fabrics.TCP)}
}

// Discover reports the discovery controllers that b finds under both _tcp and
// _udp (A.2.1), and then each change to them, until ctx is done or the loop is
// left. Unless q selects Listed, every controller counts as Unlisted.
//
// An error comes with a zero Event. For an advertisement that cannot be used it
// wraps [ErrUnusable], and discovery goes on. Other errors, and the treatment of
// a slow reader, are those of [dnssd.Browser].
func Discover(ctx context.Context, b dnssd.Browser, q Query) iter.Seq2[Event, error] {
	q.Links = slices.Clone(q.Links)
	return func(yield func(Event, error) bool) {
		v := view{found: make(map[dnssd.ID]Event), byID: make(map[ID]labels)}
		for ev, err := range b.Browse(ctx, q.browse()) {
			var changes []Event
			if err == nil {
				changes, err = v.apply(ev, ev.Kind != dnssd.Removed && q.matches(ev.Service))
			}
			for _, c := range changes {
				if !yield(c, nil) {
					return
				}
			}
			if err != nil && !yield(Event{}, err) {
				return
			}
		}
	}
}

// A view turns events about services into events about controllers.
type view struct {
	found map[dnssd.ID]Event
	byID  map[ID]labels
}

// labels holds a controller as it is advertised under _tcp and under _udp. Some RoCE
// equipment uses both, and still counts as one controller.
type labels [2]*Controller

func (l labels) best(t fabrics.Transport) *Controller {
	return cmp.Or(l[protocol(t)], l[dnssd.TCP], l[dnssd.UDP])
}

func (v view) apply(ev dnssd.Event, present bool) (changes []Event, err error) {
	now := Event{Link: ev.Link}
	if present {
		if now.Controller, err = FromService(ev.Service); err != nil && ev.Link != "" {
			err = fmt.Errorf("link %s: %w", ev.Link, err)
		}
		present = err == nil
	}
	label := min(ev.Service.Type.Protocol, dnssd.UDP)
	if old, ok := v.found[ev.ID()]; ok && (!present || old.ID() != now.ID()) {
		delete(v.found, ev.ID())
		changes = v.set(changes, old, label, nil)
	}
	if present {
		v.found[ev.ID()] = now
		changes = v.set(changes, now, label, &now.Controller)
	}
	return changes, err
}

// set records c, which may be nil, for the subject of ev under one label, and
// appends the event that results.
func (v view) set(changes []Event, ev Event, label dnssd.Protocol, c *Controller) []Event {
	id := ev.ID()
	l := v.byID[id]
	before := l.best(id.transport)
	l[label] = c
	v.byID[id] = l
	switch after := l.best(id.transport); {
	case after == nil:
		delete(v.byID, id)
		return append(changes, Event{dnssd.Removed, ev.Link, before.Clone()})
	case before == nil:
		return append(changes, Event{dnssd.Added, ev.Link, after.Clone()})
	case !before.Equal(*after):
		return append(changes, Event{dnssd.Updated, ev.Link, after.Clone()})
	}
	return changes
}

// Reconfirm tells b that the controller of ev, which b found, seems dead. If b
// is a [dnssd.Reconfirmer] it asks again, and reports the controller as removed
// when no answer comes. Reconfirm does not wait.
func Reconfirm(b dnssd.Browser, ev Event) {
	r, ok := b.(dnssd.Reconfirmer)
	if !ok {
		return
	}
	s, _ := ev.Controller.service() // the TXT record is not needed
	for _, s.Type.Protocol = range []dnssd.Protocol{dnssd.TCP, dnssd.UDP} {
		r.Reconfirm(dnssd.Event{Kind: ev.Kind, Link: ev.Link, Service: s.Clone()})
	}
}
