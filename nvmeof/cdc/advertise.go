package cdc

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// WaitAdvertised waits until the CDC can be found, as
// [nvmeof.Advertisement.Wait] does.
func (c *CDC) WaitAdvertised(ctx context.Context) (nvmeof.Controller, error) { return c.ad.Wait(ctx) }

// WatchNeighbors reports the other CDCs, about which the administrator should be told, and
// the DDCs that advertise _ddcpull. See [nvmeof.Advertisement.Watch].
func (c *CDC) WatchNeighbors(ctx context.Context) iter.Seq2[nvmeof.Event, error] {
	return c.ad.Watch(ctx)
}

// SetLinks replaces Advertise.Links, as [nvmeof.Advertisement.SetLinks] does. The
// listeners, connections and records stay.
func (c *CDC) SetLinks(ctx context.Context, links []string) error {
	if err := c.ad.SetLinks(ctx, links); err != nil {
		return fmt.Errorf("cdc: %w", err)
	}
	c.registry.audit.add(AuditConfiguration, nvmetcp.Peer{}, "links set to %q", links)
	c.mu.Lock()
	c.adLinks = c.ad.Links()
	discovered := slices.Collect(maps.Values(c.elsewhere))
	c.mu.Unlock()
	for _, ev := range discovered {
		if c.isOnOurLinks(ev) {
			c.considerListed(ev)
		}
	}
	return nil
}

// isOnOurLinks reports whether ev is within Advertise.Links. If not, it keeps ev for SetLinks.
func (c *CDC) isOnOurLinks(ev nvmeof.Event) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	on := len(c.adLinks) == 0 || ev.Link == "" || slices.Contains(c.adLinks, ev.Link)
	if delete(c.elsewhere, ev.ID()); !on && ev.Kind != dnssd.Removed {
		c.elsewhere[ev.ID()] = ev
	}
	return on
}

// advertisedLinks returns Advertise.Links, also for a peer that comes before c.ad exists.
func (c *CDC) advertisedLinks() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.adLinks
}

// Abandon is like Close but sends no goodbye. Use it for a restart, or for a successor with
// the same Instance; see [nvmeof.Advertisement.Abandon]. A goodbye makes DDCs advertise
// themselves, and hosts then read from them what this CDC hides. Without one, a DDC of
// package ddc notices in about 10 s that the CDC has gone from a link, and then waits for
// [nvmeof.AdvertiseConfig.HoldDown].
func (c *CDC) Abandon() error { return errors.Join(c.ad.Abandon(), c.Close()) }
