package ddc

import (
	"slices"
	"strings"
)

// namelessAt and an address make the name of a CDC that has no unique NQN.
const namelessAt = "the CDC at "

func (a *account) isNameless() bool { return strings.HasPrefix(string(a.nqn), namelessAt) }

// twins returns the other accounts that may be of the same CDC, and so share one
// record there: any two without a unique NQN. The caller holds d.mu.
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

// undoTwins has the twins of acct register all their entries again, since a removal
// through acct may have taken some of those.
func (d *DDC) undoTwins(acct *account) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if twins := d.twins(acct); len(twins) > 0 {
		for _, twin := range twins {
			twin.undone++
		}
		d.notify()
	}
}
