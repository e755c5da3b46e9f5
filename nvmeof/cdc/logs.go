package cdc

import (
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// An index merges the contributors' entries into one log. An entry that several
// describe alike appears once, and is marked NCC only if none of them is connected
// (Figure 294). Entries that differ all appear, since no DDC may overrule another.
type index[E logs.Entry[E]] struct {
	log     *logs.Log[E, nvmetcp.Peer]
	lines   map[uint64]*line[E] // by the sum of the item
	touched []*line[E]          // since the last flush
	ranks   uint64
}

// A line is one entry of a log, with the contributors that list it.
type line[E logs.Entry[E]] struct {
	item    *logs.Item[E]
	claims  []claim
	inLog   bool
	touched bool
}

type claim struct {
	owner     fabrics.NQN
	connected bool
}

// A share is the entries that one contributor has in a log.
type share[E logs.Entry[E]] struct {
	claim
	entries []E
	lines   []*line[E] // of each entry
}

func newIndex[E logs.Entry[E]](log *logs.Log[E, nvmetcp.Peer]) index[E] {
	return index[E]{log: log, lines: make(map[uint64]*line[E])}
}

// set replaces the entries of s.
func (x *index[E]) set(s *share[E], entries []E, by claim) {
	head, tail := common(s.entries, entries)
	gone, fresh := s.lines[head:len(s.lines)-tail], entries[head:len(entries)-tail]
	for _, l := range gone {
		x.release(l, s.claim)
	}
	if s.claim != by {
		for _, l := range slices.Concat(s.lines[:head], s.lines[len(s.lines)-tail:]) {
			x.release(l, s.claim)
			l.claims = append(l.claims, by)
		}
	}
	lines := make([]*line[E], len(fresh))
	for i, e := range fresh {
		item := logs.NewItem(e)
		l := x.lines[item.Sum()]
		if l == nil {
			x.ranks++
			if item.Place = (logs.Place{Group: by.owner, Rank: x.ranks}); len(gone) == 1 && len(fresh) == 1 {
				item.Place = gone[0].item.Place // an update
			}
			l = &line[E]{item: item}
			x.lines[item.Sum()] = l
		}
		x.touch(l)
		l.claims, lines[i] = append(l.claims, by), l
	}
	*s = share[E]{by, entries, slices.Replace(s.lines, head, len(s.lines)-tail, lines...)}
}

func (x *index[E]) release(l *line[E], c claim) {
	i := slices.Index(l.claims, c)
	l.claims = slices.Delete(l.claims, i, i+1)
	x.touch(l)
}

func (x *index[E]) touch(l *line[E]) {
	if !l.touched {
		l.touched, x.touched = true, append(x.touched, l)
	}
}

// flush gives the log all that set has changed, in one step.
func (x *index[E]) flush() {
	var remove, add []*logs.Item[E]
	for _, l := range x.touched {
		var owners []fabrics.NQN
		notConnected := true
		for _, c := range l.claims {
			owners, notConnected = append(owners, c.owner), notConnected && !c.connected
		}
		slices.Sort(owners)
		owners, l.touched = slices.Compact(owners), false
		if l.inLog && l.item.NotConnected() == notConnected && slices.Equal(l.item.Owners, owners) {
			continue
		}
		if l.inLog {
			remove = append(remove, l.item)
		}
		if l.inLog = len(owners) > 0; !l.inLog {
			delete(x.lines, l.item.Sum())
			continue
		}
		l.item = l.item.Marked(notConnected)
		l.item.Owners, add = owners, append(add, l.item)
	}
	x.touched = nil
	x.log.Edit(remove, add)
}

// entryFilter returns the filter of the discovery log, which combines the active zones and
// [Config.Filter]. It returns nil if there is neither. The filter ignores a request for all
// entries, because anyone can make one. The caller holds r.mu, as for hostFilter.
func (r *registry) entryFilter() logs.Filter[fabrics.Entry, nvmetcp.Peer] {
	filter := r.cfg.Filter
	if r.zones != nil {
		filter = both(r.zones.entriesOf, filter)
	} else if filter == nil {
		return nil
	}
	return func(p nvmetcp.Peer, _ uint8) logs.Test[fabrics.Entry] {
		visible := filter(p)
		if visible == nil {
			return nil
		}
		return func(it *logs.Item[fabrics.Entry]) bool {
			return slices.ContainsFunc(it.Owners, func(owner fabrics.NQN) bool {
				return owner == p.Host.NQN || visible(Listing{it.Entry, owner})
			})
		}
	}
}

// hostFilter is entryFilter for the host log, in which a peer also sees itself.
func (r *registry) hostFilter() logs.Filter[fabrics.HostEntry, nvmetcp.Peer] {
	filter := r.cfg.HostFilter
	if zones := r.zones; zones != nil {
		filter = both(func(p nvmetcp.Peer) func(HostListing) bool { return zones.hostsOf(r.recordsOf(p)) }, filter)
	} else if filter == nil {
		return nil
	}
	return func(p nvmetcp.Peer, _ uint8) logs.Test[fabrics.HostEntry] {
		visible := filter(p)
		if visible == nil {
			return nil
		}
		return func(it *logs.Item[fabrics.HostEntry]) bool {
			return it.Entry.Host.NQN == p.Host.NQN || slices.ContainsFunc(it.Owners, func(owner fabrics.NQN) bool {
				return owner == p.Host.NQN || visible(HostListing{it.Entry, owner})
			})
		}
	}
}

// both returns a filter that shows an entry only if the zones and the hook, if there is
// one, both do.
func both[L any](zones, hook func(nvmetcp.Peer) func(L) bool) func(nvmetcp.Peer) func(L) bool {
	if hook == nil {
		return zones
	}
	return func(p nvmetcp.Peer) func(L) bool {
		zoned, visible := zones(p), hook(p)
		return func(l L) bool { return zoned(l) && (visible == nil || visible(l)) }
	}
}

// Refresh asks [Config.Filter], [Config.HostFilter] and [Config.AllowForeignZone] again, and
// tells the hosts whose view has changed to read it. Call it when their answers have changed.
func (c *CDC) Refresh() {
	r := c.registry
	r.mu.Lock()
	defer r.mu.Unlock()
	refresh(r.entries.log, r.entryFilter())
	refresh(r.hosts.log, r.hostFilter())
}

func refresh[E logs.Entry[E]](log *logs.Log[E, nvmetcp.Peer], filter logs.Filter[E, nvmetcp.Peer]) {
	if filter != nil {
		log.Refilter(filter, nil)
	} else {
		log.Refresh()
	}
}

// pullWait is how long a read of a DDC's own record waits for the pulls that are under way.
const pullWait = time.Second

// ownRecord returns the log in which a DDC reads what the CDC holds for it. A DDC reads it
// as soon as it sees a pull begin, so ownRecord waits for the outcome of that pull.
func (r *registry) ownRecord(p nvmetcp.Peer) (items []*logs.Item[fabrics.Entry]) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if m := r.members[p.Host.NQN]; m != nil && m.reading > 0 {
		read := m.read.Changed()
		r.mu.Unlock()
		select {
		case <-read:
		case <-time.After(pullWait):
		}
		r.mu.Lock()
	}
	m := r.members[p.Host.NQN]
	if m == nil {
		return nil
	}
	r.check(m, p)
	for _, c := range m.record.Contributors {
		if part := m.parts[c.origin()]; len(c.Entries) > 0 && c.Entity == "" && !c.Static {
			items = append(items, logs.Contributor(c.Name, c.Addr, c.Pull.Addr.Port(), part.entries.connected))
			for _, l := range part.entries.lines {
				items = append(items, l.item)
			}
		}
	}
	return items
}
