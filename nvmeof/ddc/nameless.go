package ddc

import (
	"fmt"
	"strings"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A CDC without a unique NQN is nameless. It gets an account for each advertisement,
// and those are twins: any two may be one CDC, with one record of us.

// standInPrefix starts the name of a nameless account, and no NQN.
const standInPrefix = "the CDC "

// standInFor names the account of a nameless CDC. The name outlasts its addresses.
func standInFor(ad nvmeof.Event) fabrics.NQN {
	return fabrics.NQN(fmt.Sprintf("%s%q in %q on %q", standInPrefix, ad.Controller.Instance, ad.Controller.Domain, ad.Link))
}

func (a *account) isNameless() bool { return strings.HasPrefix(string(a.nqn), standInPrefix) }

// twinLinks returns the links where the twins of acct have been met. The caller
// holds d.mu.
func (d *DDC) twinLinks(acct *account) (links []string) {
	for _, other := range d.accounts {
		if other != acct && acct.isNameless() && other.isNameless() {
			links = append(links, other.links...)
		}
	}
	return links
}
