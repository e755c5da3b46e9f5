package ddc

import (
	"slices"
	"strings"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// Two accounts without a unique NQN are twins: they may be of one CDC, and so share
// one record there, or of two. Each registers the exports of its own links alone. But
// hosts drop a path that leaves the log, so each removes only what none of them wants.

// namelessAt and an address make the name of a CDC that has no unique NQN.
const namelessAt = "the CDC at "

func (a *account) isNameless() bool { return strings.HasPrefix(string(a.nqn), namelessAt) }

// twins returns the twins of acct. The caller holds d.mu.
func (d *DDC) twins(acct *account) (twins []*account) {
	if !acct.isNameless() {
		return nil
	}
	for _, other := range d.accounts {
		if other != acct && other.isNameless() {
			twins = append(twins, other)
		}
	}
	return twins
}

// mayBeOn returns the links where a CDC or its twins have been met. The caller
// holds d.mu.
func (d *DDC) mayBeOn(acct *account) []string {
	links := slices.Clone(acct.links)
	for _, twin := range d.twins(acct) {
		links = append(links, twin.links...)
	}
	return links
}

// adopt takes as leftovers, once, what the twins of acct hold beyond keep and are
// cut off from removing. It reports whether another has yet to remove such entries,
// and so may still fail to. The caller holds acct.turn.
func (d *DDC) adopt(acct *account, keep []fabrics.Entry) (waiting bool) {
	var working, cutOff []fabrics.Entry
	d.mu.Lock()
	reached := make(map[*account]bool)
	for _, s := range d.sessions {
		reached[s.account] = reached[s.account] || s.reached
	}
	for _, twin := range d.twins(acct) {
		if reached[twin] {
			working = append(working, twin.held...)
		} else {
			cutOff = append(cutOff, twin.held...)
		}
	}
	d.mu.Unlock()
	orphans := without(cutOff, keep)
	acct.leftovers = with(acct.leftovers, without(without(orphans, acct.adopted), acct.held))
	acct.adopted = orphans
	return len(without(working, keep)) > 0
}
