package nvmeof

import (
	"cmp"
	"iter"
	"maps"
	"slices"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// Collect reads events to their end and returns the controllers that are then
// present, each as Added, in the order of instance, link, transport and domain.
// To look once, give it a [Discover] whose context has a timeout.
//
// It passes each error to report, unless that is nil, and goes on.
func Collect(events iter.Seq2[Event, error], report func(error)) []Event {
	found := make(map[ID]Event)
	for ev, err := range events {
		switch {
		case err != nil && report != nil:
			report(err)
		case err != nil:
		case ev.Kind == dnssd.Removed:
			delete(found, ev.ID())
		default:
			ev.Kind = dnssd.Added
			found[ev.ID()] = ev
		}
	}
	return slices.SortedFunc(maps.Values(found), func(a, b Event) int {
		c, d := a.Controller, b.Controller
		return cmp.Or(cmp.Compare(c.Instance, d.Instance), cmp.Compare(a.Link, b.Link),
			cmp.Compare(c.Transport, d.Transport), cmp.Compare(c.Domain.String(), d.Domain.String()))
	})
}
