package nvmeof

import (
	"maps"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// inDNS stands for the DNS servers among the names of links, as in [Event.Link].
const inDNS = ""

var multicastDomain = dnssd.MustParseName("local")

// holds are the times until which a DDC does not answer the base name, even if it knows of
// no CDC. A hold that has ended is zero or absent.
type holds struct {
	look  time.Time            // the end of the first search for a CDC
	first time.Time            // the end of the hold-down after the start
	links map[string]time.Time // for each link that has lost its CDC or is new
	widen time.Time            // when a SetLinks with no names takes effect
}

// farFuture returns a time far ahead, for a hold whose timer has not started yet.
func farFuture() time.Time { return time.Now().Add(24 * time.Hour) }

func newHolds(cfg *AdvertiseConfig) holds {
	h := holds{links: make(map[string]time.Time)}
	if cfg.unlistsForCDCs() {
		h.look = farFuture()
	}
	return h
}

// start starts the timers of the holds, when the DDC begins to look for a CDC.
func (h *holds) start(cfg *AdvertiseConfig) {
	if cfg.unlistsForCDCs() {
		h.look, h.first = time.Now().Add(cfg.look()), time.Now().Add(cfg.HoldDown)
	}
}

// Yielded returns the links on which a DDC has stopped answering the base name because a
// CDC is there now. They are sorted.
func (a *Advertisement) Yielded() []string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.unlistedLinks()
}

func (a *Advertisement) unlistedLinks() []string {
	links := slices.DeleteFunc(a.cdcLinks(), func(link string) bool { return link == inDNS })
	return append([]string(nil), links...) // nil if there are none
}

// cdcLinks returns the sorted links that have a CDC for which the DDC stops answering. The
// caller holds a.mu.
func (a *Advertisement) cdcLinks() (links []string) {
	for id, s := range a.discovered {
		if a.cfg.unlistsForCDCs() && !slices.Contains(a.distrusted, id) {
			links = append(links, s.ev.Link)
		}
	}
	slices.Sort(links)
	return slices.Compact(links)
}

// Distrust replaces the list of the CDCs for which a DDC does not stop answering the base
// name, such as those that have failed to authenticate. They remain its peers. Adding a CDC
// to the list starts [AdvertiseConfig.HoldDown], as if that CDC had gone.
func (a *Advertisement) Distrust(cdcs []ID) {
	a.update(func() {
		for _, id := range cdcs {
			if s, ok := a.discovered[id]; ok {
				a.holdDown(s.ev)
			}
		}
		a.distrusted = slices.Clone(cdcs)
	})
}

// unlisted returns where o must not answer the base name. The caller holds a.mu.
func (a *Advertisement) unlisted(o *publisherState) (everywhere bool, links []string) {
	links = slices.Sorted(slices.Values(slices.AppendSeq(a.unlistedLinks(), maps.Keys(a.holds.links))))
	links = slices.DeleteFunc(slices.Compact(links), func(link string) bool { return link == inDNS })
	_, held := a.holds.links[inDNS]
	// A publisher counts as a DNS server until it has reported its domain.
	inServer := a.cfg.YieldInDNS && a.cfg.unlistsForCDCs() && (held || len(a.cdcLinks()) > 0) && !o.published.Domain.Equal(multicastDomain)
	return inServer || !a.holds.look.IsZero() || !a.holds.first.IsZero(), links
}

// holdDown starts the hold-down for a CDC that has gone. The caller holds a.mu.
func (a *Advertisement) holdDown(ev Event) {
	if a.cfg.HoldDown == 0 || !a.cfg.unlistsForCDCs() || slices.Contains(a.distrusted, ev.ID()) {
		return
	}
	link, end := ev.Link, time.Now().Add(a.cfg.HoldDown)
	if link != inDNS && covers(a.links, link) {
		a.holds.links[link] = end
	}
	if a.cfg.YieldInDNS {
		a.holds.links[inDNS] = end
	}
}

// expireHolds ends the holds that are over, and returns what is left of the others.
// The caller holds a.mu.
func (a *Advertisement) expireHolds() (waits []time.Duration) {
	over := func(end time.Time) bool {
		wait := time.Until(end)
		if wait > 0 {
			waits = append(waits, wait)
		} else {
			a.changed.Notify()
		}
		return wait <= 0
	}
	h := &a.holds
	maps.DeleteFunc(h.links, func(_ string, end time.Time) bool { return over(end) })
	for _, end := range []*time.Time{&h.look, &h.first} {
		if !end.IsZero() && over(*end) {
			*end = time.Time{}
		}
	}
	if !h.widen.IsZero() && over(h.widen) {
		h.widen, a.links = time.Time{}, nil
	}
	return waits
}
