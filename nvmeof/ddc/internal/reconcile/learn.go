package reconcile

import (
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
)

// A Reading is what a CDC says that it holds.
type Reading struct {
	Exact  bool // Record is set; otherwise Log is, which does not say who registered an entry
	Record []logs.Contribution
	Log    []fabrics.Entry

	Local netip.Addr                           // our end of the connection
	Owns  func(a netip.Addr, port uint16) bool // whether this controller is there; port 0 is any
}

// Learn takes what a Read has found, before [Record.Done].
func (r *Record) Learn(now time.Time, got Reading) {
	s, first := r.s, r.unread && !r.pull.verifying
	r.exact, r.tries[Read].failures, r.tries[Read].err = got.Exact, 0, nil
	switch {
	case got.Exact:
		r.learnRecord(now, got)
	case s.Pull && !s.withdrawn:
		r.assumePullStored(now)
		return
	default:
		r.learnLog(got)
	}
	for _, e := range r.sent.Entries {
		r.markUnknown(endpoint.KeyOf(e))
	}
	if r.unread = false; s.withdrawn && first {
		// A log may hide entries, and a pull may be on its way. Only DIM is acknowledged.
		should, _ := r.Links()
		for k, offers := range s.offers {
			if i := slices.IndexFunc(offers, func(o Offer) bool { return o.IsOn(should) }); i >= 0 && !k.Addr.Addr().IsUnspecified() {
				r.held[k] = heldEntry{entry: offers[i].Entry}
			}
		}
		r.keepPartnerEntries(got)
		r.markAllUnknown()
	}
	r.confirmPull(now)
}

// keepPartnerEntries keeps a DIM command from removing the entries of a partner that is pulled
// at our IP address, because the CDC might attribute that command to the partner. The next
// pull removes ours.
func (r *Record) keepPartnerEntries(got Reading) {
	for _, c := range got.Record {
		for _, e := range c.Entries {
			if r.s.Pull && c.Pulled && c.Addr == got.Local && !got.Owns(c.Addr, c.Port) {
				delete(r.held, endpoint.KeyOf(e))
			}
		}
	}
}

// learnLog looks in the discovery log for stale entries, and for entries of ours that are
// missing. A partner with our NQN has the same subsystems, and NCC does not tell the two
// apart. So if there can be a partner, only an entry at one of our addresses counts as
// ours.
func (r *Record) learnLog(got Reading) {
	shown, subsystems, addrs := make(map[endpoint.Key]bool), make(map[fabrics.NQN]bool), make(map[netip.Addr]bool)
	for k := range r.s.offers {
		subsystems[k.NQN], addrs[k.Addr.Addr()] = r.s.Sole, r.s.Sole
	}
	for _, e := range got.Log {
		k := endpoint.KeyOf(e)
		h, held := r.held[k]
		if !held {
			h = heldEntry{entry: endpoint.Plain(e), found: true, guessed: true}
		}
		if held || e.Kind != fabrics.CurrentDiscovery && (subsystems[k.NQN] || addrs[k.Addr.Addr()] || got.Owns(k.Addr.Addr(), 0)) {
			h.shown, shown[k] = true, true
			r.hold(k, h)
		}
	}
	for k, h := range r.held {
		if !shown[k] && (h.shown || len(shown) == 0) {
			r.markUnknown(k)
		}
	}
}

// learnRecord replaces held with this controller's part of the CDC's record.
func (r *Record) learnRecord(now time.Time, got Reading) {
	s, old := r.s, r.held
	r.held, r.pull.links = make(map[endpoint.Key]heldEntry, len(old)), nil
	should, _ := r.Links()
	// Until we push on a connection, the CDC attributes it to every contributor that pushed
	// from its address.
	anonymous := r.unread && slices.ContainsFunc(got.Record, func(c logs.Contribution) bool {
		return c.Connected && !c.Pulled && c.Addr == got.Local && c.Name != s.Name
	})
	var absent []fabrics.Entry // of the partners that are not connected
	for _, c := range got.Record {
		// A contributor without a name is an older release, or a pull.
		ours := c.Name == s.Name || c.Name == "" && got.Owns(c.Addr, c.Port) || s.Sole && (!c.Connected || c.Name == "")
		current := ours && c.Connected && c.Pulled == s.Pull && (c.Pulled || c.Name == s.Name && c.Addr == got.Local && !anonymous)
		if current && c.Pulled {
			r.pull.links = append(r.pull.links, s.Machine.LinkOf(c.Addr))
		}
		for _, e := range c.Entries {
			k := endpoint.KeyOf(e)
			was, known := old[k]
			if want, ok := r.wanted(k, should); ok && c.Pulled && slices.ContainsFunc(s.offers[k], func(o Offer) bool { return o.Entry.Equal(e) }) {
				e = want.Entry // Our log has every offer with the key, and the CDC may keep any.
			}
			switch {
			case !ours && (c.Name != "" || c.Addr.IsValid() || !got.Owns(k.Addr.Addr(), 0)):
				if !c.Connected {
					absent = append(absent, e)
				}
			case current || !r.held[k].confirmed:
				r.held[k] = heldEntry{entry: endpoint.Plain(e), confirmed: current, found: was.found || !known}
			}
		}
	}
	// A removal would also take the entry from a partner that is disconnected, so it has to wait.
	for _, e := range absent {
		k := endpoint.KeyOf(e)
		h, held := r.held[k]
		if _, wanted := r.wanted(k, should); held && !wanted && (!h.confirmed || !s.Pull) {
			delete(r.held, k)
			r.recheck = now.Add(earlierRun)
		}
	}
	r.changeAll()
}
