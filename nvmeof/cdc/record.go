package cdc

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Record is all that one host or DDC has registered.
type Record struct {
	// NQN is the owner: the name with which it connected or, for a pull, by which
	// it identified itself. It is never the well-known name. A DDC that has no
	// other gets one that is derived from its address, and from its link if
	// another link has the same subnet.
	NQN fabrics.NQN

	// Entries and Hosts have no zones, and NotConnected is never set.
	Entries []fabrics.Entry
	Hosts   []fabrics.HostEntry

	// Pull is the request that led to Entries, and is zero if they were pushed.
	// After a restart the CDC goes back there by itself.
	Pull PullRequest
}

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

	// Link is where the request was heard, if that is known.
	Link string

	// Nearby says that Addr has the IP address From, or that Addr and any From are
	// on Link, with no router between.
	Nearby bool
}

// Clone returns a copy of r that shares no memory with it.
func (r Record) Clone() Record {
	r.Entries, r.Hosts = slices.Clone(r.Entries), slices.Clone(r.Hosts)
	for i, e := range r.Entries {
		r.Entries[i] = e.Clone()
	}
	for i, h := range r.Hosts {
		r.Hosts[i] = h.Clone()
	}
	return r
}

// Equal reports whether r and o are the same in every field.
func (r Record) Equal(o Record) bool {
	return r.NQN == o.NQN && r.Pull == o.Pull &&
		slices.EqualFunc(r.Entries, o.Entries, fabrics.Entry.Equal) &&
		slices.EqualFunc(r.Hosts, o.Hosts, fabrics.HostEntry.Equal)
}

func (r Record) size() int { return len(r.Entries) + len(r.Hosts) }

// validate checks a record that comes from a store.
func (r Record) validate() error {
	_, err := fabrics.ParseNQN(string(r.NQN))
	if r.NQN == fabrics.DiscoveryNQN {
		err = errors.New("the well-known NQN owns nothing")
	}
	for i := 0; err == nil && i < len(r.Entries); i++ {
		err = r.Entries[i].Validate()
	}
	for i := 0; err == nil && i < len(r.Hosts); i++ {
		err = r.Hosts[i].Validate()
	}
	if err != nil {
		return fmt.Errorf("stored record of %q: %w", r.NQN, err)
	}
	return nil
}

// A Store keeps a CDC's records across restarts. Package boltstore has one.
//
// A registration is acknowledged only after Put or Delete has returned nil, so by
// then the change must survive a crash, and a crash must leave each record either
// as it was or as it was to be. They are called concurrently, but never for one
// NQN.
type Store interface {
	// Load returns every record. It is called once, before the other methods.
	Load(ctx context.Context) ([]Record, error)

	// Put replaces the record of r.NQN. It may keep r, but must not modify it.
	Put(ctx context.Context, r Record) error

	// Delete removes the record of an NQN, if there is one.
	Delete(ctx context.Context, nqn fabrics.NQN) error
}
