package ddc

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

// expirePorts forgets the addresses that have been gone for long enough.
func (d *DDC) expirePorts() {
	for {
		select {
		case <-d.expiry.C:
			d.followLinks(nil)
		case <-d.ctx.Done():
			return
		}
	}
}

// followLinks applies a new state of the links. With nil, it applies only the passing of
// time. It closes any connection with a CDC whose local address has gone, which would
// otherwise only time out.
func (d *DDC) followLinks(links *[]netmon.Link) {
	var err error
	d.update(func() {
		old := d.state.Machine
		now := old.Next(*cmp.Or(links, new(old.Links())), time.Now())
		gone := func(a netip.Addr) bool { return old.Holder(a) != "" && old.Holder(a) != now.Holder(a) }
		d.state.Machine = now
		if wait := now.UntilExpiry(); wait > 0 {
			d.expiry.Reset(wait)
		}
		if len(d.catalog.wildcards) > 0 && !slices.Equal(now.Ports(), d.catalog.ports) {
			err = d.setCatalog(d.own, d.kernel)
		}
		d.publish()
		for _, s := range d.sessions {
			if gone(s.local) {
				s.end(fmt.Errorf("our address %v has gone", s.local))
			} else if old.LinkOf(s.local) == "" && now.LinkOf(s.local) != "" {
				d.identifyCDC(s, s.nqn) // An address can be in use before we are told of it.
			}
			for _, p := range d.connections(s.nqn) {
				if gone(p.Local.Addr()) {
					d.server.Disconnect(p)
				}
			}
		}
	})
	d.report("following the addresses", err)
}

// linkOf returns the link on which the CDC of s was discovered, or else the one with the
// address from which we reach it. The caller holds d.mu.
func (d *DDC) linkOf(s *session) string { return cmp.Or(s.ad.Link, d.state.Machine.LinkOf(s.local)) }
