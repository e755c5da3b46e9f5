package cdc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Record is all that one host or DDC has registered.
type Record struct {
	// NQN is the owner: the name with which it connected, an entity that
	// [Config.AllowSpeakFor] let it speak for or, for a pull, the name by which it
	// identified itself. It is never the well-known name. A DDC that has no
	// other gets one that is derived from its address, and from its link if
	// another link has the same subnet.
	NQN fabrics.NQN

	// Entries and Hosts are the union of the contributors'. Their addresses have no IPv6
	// zones, and NotConnected is never set.
	Entries []fabrics.Entry
	Hosts   []fabrics.HostEntry

	// Pull is that of the first contributor that is pulled, and is zero if all pushed.
	Pull PullRequest

	// Contributors say where the entries came from. If a [Store] does not keep them, after
	// a restart they count as one contributor until they register again.
	Contributors []Contributor
}

// A Contributor is one of the controllers, ports or addresses that share an NQN. It is
// identified by the address that is pulled, or by the address and name (ENAME) with which
// it pushes. Its entries are marked NCC while it is disconnected, and expire separately
// from those of its partners.
//
// A de-registration removes the entries at once, except those of a connected partner with
// another name. If the sender gives no name, it removes those of all partners.
type Contributor struct {
	// Addr is where it pushed from or is pulled. It is zero if that is not known.
	Addr netip.Addr

	// Name and Entity are those of the [nvmetcp.Registration] by which it pushed
	// subsystems. Entity is empty if it is the record's NQN.
	Name   string
	Entity fabrics.NQN

	// Pull is the request that led to Entries, and is zero if they were pushed.
	// After a restart the CDC goes back there by itself.
	Pull PullRequest

	// Static says that the operator is the contributor, by [CDC.SetStatic].
	Static bool

	Entries []fabrics.Entry
	Hosts   []fabrics.HostEntry
}

func (c Contributor) size() int { return len(c.Entries) + len(c.Hosts) }

// A Listing is a subsystem entry as [Config.Filter] is asked about it.
type Listing struct {
	Entry fabrics.Entry // as it would be served
	Owner fabrics.NQN   // the NQN of a record that holds it
}

// A HostListing is a host entry as [Config.HostFilter] is asked about it.
type HostListing struct {
	Entry fabrics.HostEntry // as it would be served
	Owner fabrics.NQN       // the host itself, or a discovery controller that registered it
}

// A PullRequest is a DDC's request to have its log read at one address.
type PullRequest struct {
	// Addr is the address to dial.
	Addr netip.AddrPort

	// From is where a kickstart came from. It is zero for a DDC that asks by
	// advertising _ddcpull.
	From netip.Addr

	// Link is where the request arrived, if that is known.
	Link string

	// Nearby says that Addr has the IP address From, or that Addr and any From are
	// on Link, with no router between.
	Nearby bool
}

// isOperators reports whether r is an address alone, as the operator gives one.
func (r PullRequest) isOperators() bool { return r.Addr.IsValid() && r == PullRequest{Addr: r.Addr} }

// Clone returns a copy of r that shares no memory with it.
func (r Record) Clone() Record {
	r.Entries, r.Hosts, r.Contributors = cloneAll(r.Entries), cloneAll(r.Hosts), slices.Clone(r.Contributors)
	for i, c := range r.Contributors {
		r.Contributors[i].Entries, r.Contributors[i].Hosts = cloneAll(c.Entries), cloneAll(c.Hosts)
	}
	return r
}

func cloneAll[E interface{ Clone() E }](entries []E) []E {
	entries = slices.Clone(entries)
	for i, e := range entries {
		entries[i] = e.Clone()
	}
	return entries
}

// Equal reports whether r and o are the same in every field. Contributors count only
// if both have them.
func (r Record) Equal(o Record) bool {
	return r.NQN == o.NQN && r.Pull == o.Pull && same(r.Entries, o.Entries) && same(r.Hosts, o.Hosts) &&
		(len(r.Contributors) == 0 || len(o.Contributors) == 0 || slices.EqualFunc(r.Contributors, o.Contributors, func(a, b Contributor) bool {
			return a.origin() == b.origin() && a.Pull == b.Pull && same(a.Entries, b.Entries) && same(a.Hosts, b.Hosts)
		}))
}

func (r Record) size() int { return len(r.Entries) + len(r.Hosts) }

// validate checks a record that comes from a store or an operator.
func (r Record) validate() error {
	_, err := fabrics.ParseNQN(string(r.NQN))
	if r.NQN == fabrics.DiscoveryNQN {
		err = fmt.Errorf("%w owner: the well-known NQN owns nothing", fabrics.ErrInvalid)
	}
	seen := make(map[origin]bool)
	for _, c := range contributorsOf(r) {
		if seen[c.origin()] {
			err = errors.New("a contributor is there twice")
		}
		seen[c.origin()] = true
		for _, e := range c.Entries {
			err = cmp.Or(err, e.Validate())
		}
		for _, h := range c.Hosts {
			err = cmp.Or(err, h.Validate())
		}
	}
	if err != nil {
		return fmt.Errorf("record of %q: %w", r.NQN, err)
	}
	return nil
}

// A Store keeps a CDC's records across restarts. Package boltstore has one.
//
// A registration is acknowledged only after Put or Delete has returned nil, so by
// then the change must survive a crash, and a crash must leave each record either
// as it was or as it was to be. They are called concurrently, but never for one
// NQN.
//
// A write that fails may still take effect, but never after a later one. So the CDC
// writes the record that it serves again after a minute, until that succeeds.
type Store interface {
	// Load returns every record. A CDC calls it once, before the other methods.
	Load(ctx context.Context) ([]Record, error)

	// Put replaces the record of r.NQN. It may keep r, but must not modify it.
	Put(ctx context.Context, r Record) error

	// Delete removes the record of an NQN, if there is one.
	Delete(ctx context.Context, nqn fabrics.NQN) error
}
