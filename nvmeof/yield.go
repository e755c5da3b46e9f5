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

// holds say until when a DDC stays unlisted although it knows of no CDC. A hold that
// has ended is zero or absent.
type holds struct {
	look  time.Time            // the first look for a CDC
	first time.Time            // the hold-down after the start
	links map[string]time.Time // where a CDC has gone, or the link is new
	widen time.Time            // the look before SetLinks extends the DDC to every link
}

// distant returns the end of a hold whose time has not begun to run.
func distant() time.Time { return time.Now().Add(24 * time.Hour) }

func newHolds(cfg *AdvertiseConfig) holds {
	h := holds{links: make(map[string]time.Time)}
	if cfg.yields() {
		h.look = distant()
	}
	return h
}

// start times the holds from the moment at which the DDC begins to look.
func (h *holds) start(cfg *AdvertiseConfig) {
	if cfg.yields() {
		h.look, h.first = time.Now().Add(cfg.look()), time.Now().Add(cfg.HoldDown)
	}
}

// Yielded returns the links on which a DDC has given way to a CDC that is there now,
// sorted.
func (a *Advertisement) Yielded() []string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.yielded()
}

func (a *Advertisement) yielded() []string {
	links := slices.DeleteFunc(a.cdcLinks(), func(link string) bool { return link == inDNS })
	return append([]string(nil), links...) // nil if there are none
}

// cdcLinks returns the links that have a CDC to give way to, sorted. The caller holds a.mu.
func (a *Advertisement) cdcLinks() (links []string) {
	for id, s := range a.heard {
		if a.cfg.yields() && !slices.Contains(a.suspects, id) {
			links = append(links, s.ev.Link)
		}
	}
	slices.Sort(links)
	return slices.Compact(links)
}

// Distrust replaces the list of the CDCs to which a DDC does not give way, such as those
// that have failed to authenticate. They remain its peers. One that joins the list starts
// [AdvertiseConfig.HoldDown] as if it had gone.
func (a *Advertisement) Distrust(cdcs []ID) {
	a.update(func() {
		for _, id := range cdcs {
			if s, ok := a.heard[id]; ok {
				a.holdDown(s.ev)
			}
		}
		a.suspects = slices.Clone(cdcs)
	})
}

// unlisted returns where o must not answer the base name. The caller holds a.mu.
func (a *Advertisement) unlisted(o *outlet) (everywhere bool, links []string) {
	links = slices.Sorted(slices.Values(slices.AppendSeq(a.yielded(), maps.Keys(a.holds.links))))
	links = slices.DeleteFunc(slices.Compact(links), func(link string) bool { return link == inDNS })
	_, held := a.holds.links[inDNS]
	// A publisher counts as a DNS server until it has told its domain.
	inServer := a.cfg.YieldInDNS && a.cfg.yields() && (held || len(a.cdcLinks()) > 0) && !o.won.Domain.Equal(multicastDomain)
	return inServer || !a.holds.look.IsZero() || !a.holds.first.IsZero(), links
}

// holdDown notes that the CDC of ev has gone. The caller holds a.mu.
func (a *Advertisement) holdDown(ev Event) {
	if a.cfg.HoldDown == 0 || !a.cfg.yields() || slices.Contains(a.suspects, ev.ID()) {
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
