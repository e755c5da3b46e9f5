package cdc

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// This file has the rules by which pushes and pulls change a record. They modify
// none of their arguments.

// maxContributors bounds the contributors to one record. Further pushes share the
// contributor with the zero origin, and further pulls are refused.
const maxContributors = 256

// An origin identifies a contributor. The zero origin stands for entries that were stored
// without one.
type origin struct {
	name   string
	entity fabrics.NQN
	addr   netip.Addr
	pull   netip.AddrPort
	link   string // of a pull
	static bool
}

func (c Contributor) origin() origin {
	return origin{c.Name, c.Entity, c.Addr, c.Pull.Addr, c.Pull.Link, c.Static}
}

func (o origin) pulled() bool { return o.pull.IsValid() }

// sibling reports whether two origins push, and may be one controller at two addresses.
func (o origin) sibling(p origin) bool {
	return o == origin{} || !o.pulled() && !p.pulled() && !o.static && o.name == p.name && o.entity == p.entity
}

// appliesTo reports whether a registration from o also changes the entries of contributor c
// that have the same keys. An entity's registration replaces all its entries with those
// keys (§5.3.3). But a sender that gives its name does not change the entries of a
// connected partner with another name. A pulled contributor has no name, so it counts as
// the sender's if it is the only one at the sender's address.
func (o origin) appliesTo(c origin, connected, sharedAddr bool) bool {
	switch {
	case c.entity != o.entity || c.static:
		return c == origin{}
	case o.name == "" || !connected:
		return true
	case c.pulled():
		return c.addr == o.addr && !sharedAddr
	}
	return c.name == o.name || c.name == ""
}

// A kind gives the rules access to the entries of one log.
type kind[E any] struct {
	of    func(*Contributor) *[]E
	apply func(task nvmetcp.Task, given, stored []E) ([]E, error)
}

func (k kind[E]) with(stored, given []E) []E {
	stored, _ = k.apply(nvmetcp.Register, given, stored) // only an update can fail
	return stored
}

func (k kind[E]) without(stored, given []E) []E {
	if len(given) > 0 {
		stored, _ = k.apply(nvmetcp.Deregister, given, stored)
	}
	return stored
}

// updated returns stored with the values of given in place of those with their keys.
func (k kind[E]) updated(stored, given []E) []E {
	if held := k.without(given, k.without(given, stored)); len(held) > 0 {
		return k.with(stored, held)
	}
	return stored
}

func subsystems(byPortID bool) kind[fabrics.Entry] {
	return kind[fabrics.Entry]{
		func(c *Contributor) *[]fabrics.Entry { return &c.Entries },
		func(task nvmetcp.Task, given, stored []fabrics.Entry) ([]fabrics.Entry, error) {
			return nvmetcp.Registration{Task: task, Entries: given, ByPortID: byPortID}.Apply(stored)
		},
	}
}

var hosts = kind[fabrics.HostEntry]{
	func(c *Contributor) *[]fabrics.HostEntry { return &c.Hosts },
	func(task nvmetcp.Task, given, stored []fabrics.HostEntry) ([]fabrics.HostEntry, error) {
		return nvmetcp.Registration{Task: task, Hosts: given}.ApplyHosts(stored)
	},
}

// pushed returns the contributors after a DIM command from s, and the pulls that the
// command replaces.
func pushed(all []Contributor, s origin, reg nvmetcp.Registration, connected func(origin) bool) (_ []Contributor, ended []origin, err error) {
	find := func(c Contributor) bool { return c.origin() == s }
	if len(all) >= maxContributors && !slices.ContainsFunc(all, find) {
		s = origin{}
	}
	all = slices.Clone(all)
	i := slices.IndexFunc(all, find)
	if i < 0 {
		i, all = len(all), append(all, Contributor{Name: s.name, Entity: s.entity, Addr: s.addr})
	}
	if len(reg.Hosts) > 0 {
		return all, nil, push(hosts, all, i, reg.Task, reg.Hosts, connected)
	}
	k := subsystems(reg.ByPortID)
	if err := push(k, all, i, reg.Task, reg.Entries, connected); err != nil || reg.Task != nvmetcp.Register {
		return all, nil, err
	}
	// The CDC stops pulling a DDC that pushes. A sender that gives its name may have a
	// partner that is pulled, so its pull ends only once it has pushed every entry that the
	// pull brought.
	for j, c := range all {
		atPull := func(e fabrics.Entry) bool { return e.Addr.Addr() == c.Addr.WithZone("") }
		switch {
		case !c.origin().pulled():
			continue
		case s.name == "" && (c.Addr == s.addr || slices.ContainsFunc(reg.Entries, atPull)):
			all[i].Entries = k.with(c.Entries, all[i].Entries)
		case c.Addr != s.addr || len(k.without(c.Entries, all[i].Entries)) > 0:
			continue
		}
		all[j].Entries, ended = nil, append(ended, c.origin())
	}
	return all, ended, nil
}

// push performs a task for the contributor all[sender], and for those that it overrules.
func push[E any](k kind[E], all []Contributor, sender int, task nvmetcp.Task, given []E, connected func(origin) bool) error {
	s, own := all[sender].origin(), k.of(&all[sender])
	var removed, added []E
	switch task {
	case nvmetcp.Register:
		added = given
	case nvmetcp.Deregister:
		removed = given
	case nvmetcp.Update:
		removed, added = given[:1], given[1:]
	}
	var atAddr int
	for i := range all {
		if all[i].Addr == s.addr && len(*k.of(&all[i])) > 0 {
			atAddr++
		}
	}
	var found bool // another contributor had an entry that is removed
	for i := range all {
		c, list := all[i].origin(), k.of(&all[i])
		if i == sender || !s.appliesTo(c, connected(c), atAddr > 1) {
			continue
		}
		rest := k.without(*list, removed)
		found = found || len(rest) < len(*list)
		if c == (origin{}) || c.sibling(s) && !connected(c) {
			*list = k.without(rest, added) // it has moved
		} else {
			*list = k.updated(rest, added)
		}
	}
	next, err := k.apply(task, given, *own)
	if err != nil && found {
		next, err = k.with(*own, added), nil
	}
	*own = next
	return err
}

// pulled returns the contributors after a pull has read entries. They replace the entries
// that the pull read before (§8.3.2.2.2); the argument replaces distinguishes those from a
// partner's. If the DDC did not ask for the pull, its log may lack its restricted entries,
// so the pull removes nothing that was pushed.
func pulled(all []Contributor, req PullRequest, asked bool, entries []fabrics.Entry, replaces, connected func(origin) bool) ([]Contributor, error) {
	k, place := subsystems(false), -1
	all = slices.Clone(all)
	var before []fabrics.Entry
	for i, c := range all {
		if o := c.origin(); o.pulled() && replaces(o) {
			before, all[i].Entries, place = union(before, c.Entries), nil, i
		}
	}
	was, is := differing(before, entries)
	dropped := k.without(was, is)
	if place < 0 { // The DDC is new, has moved, or has been pushing.
		if len(all) >= maxContributors {
			return nil, fmt.Errorf("%w: one NQN can have %d ports", nvmetcp.ErrNoResources, maxContributors)
		}
		dropped = superseded(all, req, entries)
		place, all = len(all), append(all, Contributor{})
	}
	// A disconnected partner cannot update the paths that both list, so this log does.
	for i, c := range all {
		if o := c.origin(); (asked || o.pulled()) && (o == (origin{}) || !connected(o)) {
			all[i].Entries = k.updated(k.without(c.Entries, dropped), is)
		}
	}
	all[place] = Contributor{Addr: req.Addr.Addr(), Pull: req, Entries: entries}
	return all, nil
}

// superseded returns the entries that the first log from an address makes obsolete. They
// are missing from that log, and belong to a port that it lists, have no known origin, or
// were pushed from that address without a name. Those pushed with a name may be a
// partner's.
func superseded(all []Contributor, req PullRequest, entries []fabrics.Entry) (stale []fabrics.Entry) {
	ports := make(map[netip.AddrPort]bool)
	for _, e := range entries {
		ports[e.Addr] = true
	}
	for _, c := range all {
		o := c.origin()
		for _, e := range c.Entries {
			if o == (origin{}) || !o.pulled() && o.name == "" && o.addr == req.Addr.Addr() || ports[e.Addr] {
				stale = append(stale, e)
			}
		}
	}
	return subsystems(false).without(stale, entries)
}

// recordOf returns the record that consists of some contributors. It keeps the slice.
func recordOf(nqn fabrics.NQN, all []Contributor) Record {
	r := Record{NQN: nqn, Contributors: slices.DeleteFunc(all, func(c Contributor) bool { return c.size() == 0 })}
	for _, c := range r.Contributors {
		r.Entries, r.Hosts = union(r.Entries, c.Entries), unionBy(r.Hosts, c.Hosts, hostKey)
		if !r.Pull.Addr.IsValid() {
			r.Pull = c.Pull
		}
	}
	return r
}

// contributorsOf returns the contributors of a stored record, even if the store did not keep them.
func contributorsOf(r Record) []Contributor {
	switch {
	case len(r.Contributors) > 0:
		return slices.Clone(r.Contributors)
	case !r.Pull.Addr.IsValid():
		return []Contributor{{Entries: r.Entries, Hosts: r.Hosts}}
	}
	return []Contributor{{Addr: r.Pull.Addr.Addr(), Pull: r.Pull, Entries: r.Entries}, {Hosts: r.Hosts}}
}

type comparer[E any] interface{ Equal(E) bool }

func union(a, b []fabrics.Entry) []fabrics.Entry { return unionBy(a, b, endpoint.KeyOf) }

func hostKey(h fabrics.HostEntry) fabrics.NQN { return h.Host.NQN }

// unionBy returns a, and then those of b to which no entry of a is equal. Equal entries
// must have the same key.
func unionBy[E comparer[E], K comparable](a, b []E, key func(E) K) []E {
	if len(a) == 0 {
		return b
	}
	_, b = differing(a, b)
	if len(b) == 0 {
		return a
	}
	index, known := make(map[K][]int, len(b)), make([]bool, len(b))
	for i, e := range b {
		index[key(e)] = append(index[key(e)], i)
	}
	for _, e := range a {
		for _, i := range index[key(e)] {
			known[i] = known[i] || b[i].Equal(e)
		}
	}
	a = slices.Clip(a)
	for i, e := range b {
		if !known[i] {
			a = append(a, e)
		}
	}
	return a
}

// differing returns a and b without the entries with which they both begin or end.
func differing[E comparer[E]](a, b []E) (_, _ []E) {
	head, tail := common(a, b)
	return a[head : len(a)-tail], b[head : len(b)-tail]
}

func common[E comparer[E]](a, b []E) (head, tail int) {
	n := min(len(a), len(b))
	if n > 0 && &a[0] == &b[0] {
		head = n
	}
	for head < n && a[head].Equal(b[head]) {
		head++
	}
	for tail < n-head && a[len(a)-1-tail].Equal(b[len(b)-1-tail]) {
		tail++
	}
	return head, tail
}

func same[E comparer[E]](a, b []E) bool {
	if len(a) != len(b) {
		return false
	}
	head, _ := common(a, b)
	return head == len(a)
}
