// Package reconcile decides what a DDC sends to its CDCs. It has no goroutine, lock, clock
// or I/O, and is not safe for concurrent use.
//
// # Terms
//
//   - An [Offer] is an entry that the CDCs on some links should hold.
//   - A [Record] is the registration state of one CDC on one link: what that CDC is known
//     to hold. A [State] has all the offers and records.
//   - A stale entry is one that a CDC holds from an earlier run or a late command, and
//     should not.
//   - A withdrawal is the time between Deregister and Register of the DDC, in which the
//     CDCs should hold nothing.
//   - A reading is exact if the CDC says which controller registered each entry, as package
//     cdc does.
//   - Two records are peers if they may describe the same CDC: they have the same NQN, or
//     neither has a unique one. Peers with an NQN should hold the offers of all their
//     links. Peers without one should each hold only the offers of their own link. But none
//     of them removes an entry that another should hold, because hosts disconnect a path
//     that leaves the log.
//
// # Steps
//
//  1. Call [State.SetOffers] for each key that changes, and [State.Open] for each CDC.
//  2. Pass each event of that CDC to its record, such as [Record.Connected] and
//     [Record.Lost].
//  3. Ask [Record.Next] for the command that reduces the difference, carry it out, and pass
//     the result to [Record.Done].
//
// The work is proportional to the number of keys that have changed. The transcripts in
// testdata show each rule.
package reconcile

import (
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/machine"
)

// maxRecords bounds the records that are kept of CDCs that have left.
const maxRecords = 256

// An Offer is an entry for the CDCs on some links, or without Links for all. An offer at
// 0.0.0.0 or :: is never sent. It says that entries at other addresses may still appear.
type Offer struct {
	Entry fabrics.Entry
	Links []string
	Hosts []fabrics.NQN // if it is not nil, the entry needs a zone with these
}

// IsOn reports whether o is offered on any of links.
func (o Offer) IsOn(links []string) bool {
	return len(o.Links) == 0 || slices.ContainsFunc(o.Links, func(l string) bool { return slices.Contains(links, l) })
}

// A State is the registration of one DDC. The caller keeps the exported fields current.
type State struct {
	Pull       bool   // the CDCs read our log, and get DIM commands only to remove entries
	Name       string // the name that our DIM commands carry
	Sole       bool   // no other controller can have our NQN
	Zoning     bool   // we keep a zone group at each CDC; an offer with Hosts sets it
	Machine    *machine.State
	Generation uint64 // of our log

	offers    map[endpoint.Key][]Offer
	order     map[endpoint.Key]int // the order in which the offers were made
	count     int
	offered   uint64 // the first generation of our log that has the current offers
	withdrawn bool
	records   []*Record
	shown     map[fabrics.NQN]Shown // by CDC, with Pull
	late      []sent                // the commands that went unanswered
}

// SetOffers replaces the offers with a key, from the next generation on. If several apply
// to one CDC, the last one wins.
func (s *State) SetOffers(k endpoint.Key, offers []Offer) {
	if s.offers == nil {
		s.offers, s.order = make(map[endpoint.Key][]Offer), make(map[endpoint.Key]int)
		s.shown = make(map[fabrics.NQN]Shown)
	}
	if s.Zoning = s.Zoning || slices.ContainsFunc(offers, func(o Offer) bool { return o.Hosts != nil }); s.Zoning {
		s.reshow(s.offers[k], offers)
	}
	s.count, s.offered = s.count+1, s.Generation+1
	if s.offers[k], s.order[k] = offers, s.count; len(offers) == 0 {
		delete(s.offers, k)
		delete(s.order, k)
	}
	for _, r := range s.records {
		if _, held := r.held[k]; held || r.up {
			r.changed[k] = true
		}
		r.zones.planned = false
		r.resetBackoff()
	}
}

// SetWithdrawn begins or ends a withdrawal, in which the CDCs are to hold nothing.
// Beginning it again starts a new attempt.
func (s *State) SetWithdrawn(now time.Time, withdrawn bool) {
	if s.withdrawn = withdrawn; withdrawn {
		clear(s.shown)
	}
	for _, r := range s.records {
		r.failed = false
		if r.changeAll(); withdrawn || s.Pull {
			r.restart(now)
		}
	}
}

// Withdrawn reports whether the CDCs are to hold nothing.
func (s *State) Withdrawn() bool { return s.withdrawn }

// wanted returns the offer with a key that the CDC should hold for some links.
func (r *Record) wanted(k endpoint.Key, links []string) (Offer, bool) {
	for _, o := range slices.Backward(r.s.offers[k]) {
		if !r.s.withdrawn && !k.Addr.Addr().IsUnspecified() && o.IsOn(links) && (o.Hosts == nil || !r.zones.off) {
			return o, true
		}
	}
	return Offer{}, false
}

// Open returns the record of a CDC that is advertised on a link, or on none. The id is that
// of the advertisement, which identifies a CDC that returns.
func (s *State) Open(id, instance, link string) *Record {
	if i := slices.IndexFunc(s.records, func(r *Record) bool { return r.id == id && r.left }); i >= 0 {
		s.records[i].left, s.records[i].lost = false, nil
		return s.records[i]
	}
	r := &Record{s: s, id: id, instance: instance, discoveredOn: link, held: make(map[endpoint.Key]heldEntry), changed: make(map[endpoint.Key]bool)}
	s.add(r)
	return r
}

func (s *State) add(r *Record) {
	if i := slices.IndexFunc(s.records, func(r *Record) bool { return r.left }); i >= 0 && len(s.records) >= maxRecords {
		s.records = slices.Delete(s.records, i, i+1)
	}
	s.records = append(s.records, r)
}

// CDCs returns the links on which each CDC with a unique NQN has been discovered.
func (s *State) CDCs() map[fabrics.NQN][]string {
	all := make(map[fabrics.NQN][]string)
	for _, r := range s.records {
		if r.nqn != "" {
			all[r.nqn] = append(all[r.nqn], r.links...)
		}
	}
	return all
}
