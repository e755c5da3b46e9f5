package engine

import (
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
)

type nameKind uint8

const (
	instanceName nameKind = iota
	hostName
	reverseName
)

// A name is a unique name that we want on one or more links. A conflict on any
// of them changes it on all (§14).
type name struct {
	kind            nameKind
	wanted, current dnssd.Name
	wire, key       string // of current
	claims          []*claim
	users           int // the services that want a host name

	number  int  // in current, if it is not the one wanted
	losses  int  // since it was last won
	alarmAt Time // when to tell the operator, if it is still losing

	past []pastSet
}

// A pastSet is an rrset that we no longer have, but may yet receive a late copy of.
type pastSet struct {
	set   *rrset
	until Time
}

// How long, and how many of, a name's former rrsets are remembered.
const (
	echoTime = 30 * time.Second
	maxPast  = 32
)

func newName(kind nameKind, wanted dnssd.Name) *name {
	n := &name{kind: kind, wanted: wanted}
	n.become(wanted)
	return n
}

func (n *name) become(current dnssd.Name) {
	n.current, n.past = current, nil
	n.wire = current.Wire()
	n.key = keyOf(n.wire)
}

// keyOf returns the key of a name in wire form.
func keyOf(wire string) string {
	n, _ := dnssd.NameFromWire(wire)
	if canonical := n.Canonical(); canonical != n {
		return canonical.Wire()
	}
	return wire
}

// on returns the claim on l, or nil.
func (n *name) on(l *link) *claim {
	for _, c := range n.claims {
		if c.link == l {
			return c
		}
	}
	return nil
}

// claimOn returns the claim on l, which it starts if there is none.
func (n *name) claimOn(l *link) *claim {
	c := n.on(l)
	if c != nil {
		return c
	}
	c = &claim{name: n, link: l, updateCredit: longAgo}
	n.claims = append(n.claims, c)
	if l.claims[n.key] != nil { // another of our own services has it
		n.rename(l.e, nil)
	} else {
		l.claims[n.key] = c
		c.startProbing(l.e.probeTime())
	}
	return c
}

// remember notes that set was ours.
func (n *name) remember(set *rrset, now Time) {
	n.past = slices.DeleteFunc(n.past, func(p pastSet) bool { return p.until <= now })
	if len(n.past) == maxPast {
		n.past = slices.Delete(n.past, 0, 1)
	}
	n.past = append(n.past, pastSet{set, now + echoTime})
}

// isOurs reports whether r is a record that we have, or lately had, at this name
// on any link. It may have come back through a bridge, or late (§8.2, §14).
func (n *name) isOurs(r *dnswire.Record, now Time) bool {
	for _, c := range n.claims {
		if set := c.set(r.Type); set != nil && set.find(r) >= 0 {
			return true
		}
	}
	return slices.ContainsFunc(n.past, func(p pastSet) bool { return p.until > now && p.set.find(r) >= 0 })
}

// rename gives up the name, which another host holds on lostOn, and starts to
// probe for the next (§9).
func (n *name) rename(e *Engine, lostOn *link) {
	old := n.current
	for _, c := range n.claims {
		c.retract(c.link == lostOn)
	}
	for taken := true; taken; {
		n.become(n.next(e))
		taken = slices.ContainsFunc(n.claims, func(c *claim) bool { return c.link.claims[n.key] != nil })
	}
	e.cfg.Logger.Warn("name is in use; trying another", "name", old, "next", n.current)
	for _, c := range n.claims {
		c.link.claims[n.key] = c
		c.startProbing(e.probeTime())
		c.rebuild()
		for _, d := range c.dependents.items {
			d.followHost()
		}
	}
}

// followHost gives c the new name of its host. The winner of the old one may be a
// clone, whose SRV was the same as ours and so no conflict. That SRV is now
// another's, and the instance is still to be probed for unless it was announced.
func (c *claim) followHost() {
	c.rebuild()
	c.name.past = slices.DeleteFunc(c.name.past, func(p pastSet) bool { return p.set.typ == dnssd.TypeSRV })
	if srv := c.set(dnssd.TypeSRV); srv != nil && (!c.won || !srv.public) {
		c.startProbing(c.link.e.probeTime())
	}
}

// next returns the next name to try: "name (2)" for an instance and "name-2"
// for a host.
func (n *name) next(e *Engine) dnssd.Name {
	const countTo, maxNumber = 9, 1_000_000
	stem, parent := n.wanted.Cut()
	before, after, first := "-", "", 1
	if n.kind == instanceName {
		before, after = " (", ")"
		stem, first = cutNumber(stem)
	}
	// Hosts that count up together clash at every step, so a crowd scatters.
	n.number = max(n.number, first) + 1
	if n.losses >= countTo-1 {
		n.number += e.cfg.Rand.IntN(n.number)
	}
	if n.number >= maxNumber {
		n.number = 2 + e.cfg.Rand.IntN(maxNumber-2)
	}

	switch {
	case n.losses == 0:
		n.alarmAt = e.now + time.Minute
	case e.now >= n.alarmAt:
		e.cfg.Logger.Error("no unused name found in a minute of probing (RFC 6762 §9)", "wanted", n.wanted)
		n.alarmAt = Never
	}
	n.losses++

	suffix := before + strconv.Itoa(n.number) + after
	size := min(len(stem), max(0, min(dnssd.MaxLabelLen, dnssd.MaxNameLen-1-len(parent.Wire()))-len(suffix)))
	for size < len(stem) && !utf8.RuneStart(stem[size]) {
		size--
	}
	next, err := parent.Child(stem[:size] + suffix)
	if err != nil { // a host name so long that not even the number fits
		next, _ = local.Child(stem[:min(len(stem), 1)] + suffix)
	}
	return next
}

// cutNumber splits "name (7)" into "name" and 7. Any other label has the number 1.
func cutNumber(label string) (stem string, number int) {
	if i := strings.LastIndex(label, " ("); i > 0 && strings.HasSuffix(label, ")") {
		if n, err := strconv.ParseUint(label[i+2:len(label)-1], 10, 16); err == nil && n > 0 {
			return label[:i], int(n)
		}
	}
	return label, 1
}
