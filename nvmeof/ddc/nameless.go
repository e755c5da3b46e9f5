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

// adopt takes as leftovers what the twins of acct hold beyond keep, since a twin that
// is cut off cannot remove that. It takes each entry once. The caller holds acct.turn.
func (d *DDC) adopt(acct *account, keep []fabrics.Entry) {
	var theirs []fabrics.Entry
	d.mu.Lock()
	for _, twin := range d.twins(acct) {
		theirs = append(theirs, twin.held...)
	}
	d.mu.Unlock()
	orphans := without(theirs, keep)
	acct.leftovers = with(acct.leftovers, without(without(orphans, acct.adopted), acct.held))
	acct.adopted = orphans
}
