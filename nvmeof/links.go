package nvmeof

import (
	"context"
	"fmt"
	"maps"
	"net"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A browse is the search for peers with one browser on one set of links. Its fields
// are guarded by Advertisement.mu.
type browse struct {
	stop     context.CancelFunc
	links    []string // where what it finds counts
	replaced bool     // by one on other links
	ended    error    // why it is over, if it is
}

func (b *browse) gaveUp(link string) bool { return b.replaced && !covers(b.links, link) }

// covers reports whether link is within an [AdvertiseConfig.Links].
func covers(links []string, link string) bool {
	return link == inDNS || len(links) == 0 || slices.Contains(links, link)
}

// SetLinks replaces [AdvertiseConfig.Links]. Nothing changes on the links that stay.
// The controller is withdrawn from those that go, and so are its peers there. On a
// new one, a DDC that registers looks for a CDC and holds down as it does at its start.
//
// If a publisher refuses the links, the old ones stay. An mdns.Node with Links of its
// own must have been given the new ones.
func (a *Advertisement) SetLinks(ctx context.Context, links []string) error {
	if slices.Contains(links, "") {
		return fmt.Errorf("%w links %q: a name is empty", fabrics.ErrInvalid, links)
	}
	if err := a.relink.Lock(ctx); err != nil {
		return err
	}
	defer a.relink.Unlock()
	links = slices.Clone(links)

	var old, added []string
	var widen time.Time
	a.update(func() {
		old, widen, a.holds.widen = a.links, a.holds.widen, time.Time{}
		if len(links) > 0 || !a.cfg.yields() { // Links without names cannot be held one by one.
			a.links = links
		}
		for _, link := range links {
			if a.cfg.yields() && !covers(old, link) {
				added, a.holds.links[link] = append(added, link), distant()
			}
		}
	})
	err := a.sendAll(ctx)
	a.update(func() {
		if a.closed {
			err = net.ErrClosed
		}
		if err != nil {
			a.links, a.holds.widen = old, widen
		} else {
			end := time.Now().Add(max(a.cfg.look(), a.cfg.HoldDown))
			for _, link := range added {
				a.holds.links[link] = end
			}
			if len(links) < len(a.links) {
				a.holds.widen = end
			}
			a.cfg.Links = links
			a.startBrowses()
		}
		maps.DeleteFunc(a.holds.links, func(link string, _ time.Time) bool { return !covers(a.links, link) })
	})
	if err != nil {
		_ = a.sendAll(ctx) // The advertisement goes on trying.
	}
	return err
}

// stillFails reports whether o's last failure outlasts a SetLinks that is under way. Links
// that are refused are an error of that call, and not of the advertisement.
func (a *Advertisement) stillFails(ctx context.Context, o *outlet) bool {
	if a.relink.Lock(ctx) != nil {
		return false
	}
	defer a.relink.Unlock()
	a.mu.Lock()
	defer a.mu.Unlock()
	return o.err != nil
}

// Links returns [AdvertiseConfig.Links] as it is now.
func (a *Advertisement) Links() []string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Clone(a.cfg.Links)
}

// startBrowses looks for peers on the configured links, in place of any earlier
// browses. The caller holds a.mu.
func (a *Advertisement) startBrowses() {
	q := Query{Select: a.cfg.peers(a.self.Role), Links: a.cfg.Links}
	if q.Select == 0 {
		return
	}
	for _, b := range a.browses {
		b.links, b.replaced = q.Links, true
		for _, s := range a.heard {
			if b.gaveUp(s.ev.Link) {
				a.see(b, s.ev, false)
			}
		}
	}
	for _, browser := range a.cfg.Browsers {
		ctx, stop := context.WithCancel(a.life)
		b := &browse{stop: stop}
		a.browses = append(a.browses, b)
		a.wg.Go(func() { a.followPeers(ctx, b, browser, q) })
	}
	a.retireBrowses()
}

// retireBrowses stops each browse that was replaced once the new ones have found all
// that it did, so that no peer is missing in between. The caller holds a.mu.
func (a *Advertisement) retireBrowses() {
	current := func(b *browse) bool { return !b.replaced }
	a.browses = slices.DeleteFunc(a.browses, func(b *browse) bool {
		if current(b) {
			return false
		}
		for _, s := range a.heard {
			if slices.Contains(s.browses, b) && !slices.ContainsFunc(s.browses, current) {
				return false
			}
		}
		b.stop()
		return true
	})
}
