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
	links    []string // the links on which its results count
	replaced bool     // SetLinks has started another browse in its place
	ended    error    // why it ended, or nil
}

func (b *browse) gaveUp(link string) bool { return b.replaced && !covers(b.links, link) }

// covers reports whether link is within an [AdvertiseConfig.Links].
func covers(links []string, link string) bool {
	return link == inDNS || len(links) == 0 || slices.Contains(links, link)
}

// SetLinks replaces [AdvertiseConfig.Links]. Nothing changes on the links that stay. On the
// links that are removed, the controller is withdrawn and its peers are reported as
// removed. On a new link, a DDC that registers waits for LookTime and HoldDown, as it does
// at its start.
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
		if len(links) > 0 || !a.cfg.unlistsForCDCs() { // An empty list names no link to hold down, so the DDC waits for holds.widen.
			a.links = links
		}
		for _, link := range links {
			if a.cfg.unlistsForCDCs() && !covers(old, link) {
				added, a.holds.links[link] = append(added, link), farFuture()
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

// stillFails waits for any SetLinks in progress, and reports whether o still has an error.
// If a publisher refuses the new links, that is an error of the SetLinks call and not of
// the advertisement.
func (a *Advertisement) stillFails(ctx context.Context, o *publisherState) bool {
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
		for _, s := range a.discovered {
			if b.gaveUp(s.ev.Link) {
				a.recordPeer(b, s.ev, false)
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

// retireBrowses stops each replaced browse once the new ones have found all its peers, so
// that no peer is reported as removed in between. The caller holds a.mu.
func (a *Advertisement) retireBrowses() {
	current := func(b *browse) bool { return !b.replaced }
	a.browses = slices.DeleteFunc(a.browses, func(b *browse) bool {
		if current(b) {
			return false
		}
		for _, s := range a.discovered {
			if slices.Contains(s.browses, b) && !slices.ContainsFunc(s.browses, current) {
				return false
			}
		}
		b.stop()
		return true
	})
}
