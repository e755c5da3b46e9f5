package nvmetcp

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A Task is what a [Registration] does with its entries.
type Task uint8

// The tasks.
const (
	Register   Task = iota // add each entry, replacing any with the same key
	Deregister             // remove the entries with these keys
	Update                 // replace the entry that has the first one's key with the second
)

// String returns "register", "deregister" or "update".
func (t Task) String() string {
	if t > Update {
		return fmt.Sprintf("task(%d)", uint8(t))
	}
	return [...]string{"register", "deregister", "update"}[t]
}

// A Registration is the content of a Discovery Information Management (DIM)
// command (§5.3.3). It holds either Entries, from a DDC, or Hosts.
//
// A registration of one entry may leave its IP address zero, which stands for
// the address from which the controller sees the connection come. A server
// fills that in before its hook is called.
//
// A server skips the entries for transports other than IP, such as Fibre Channel, and takes
// the rest. Only the key of an update's first entry has meaning. If a peer sends the rest
// malformed, a server replaces it with valid values.
type Registration struct {
	Task Task

	// Entries are subsystems and referrals. Their NotConnected flag is the
	// CDC's to set, and is not sent.
	Entries []fabrics.Entry
	Hosts   []fabrics.HostEntry

	// ByPortID makes PortID part of the key of Entries instead of the IP
	// address. The rest of a key is the NQN, the transport and its parameters,
	// the address family and the port number.
	ByPortID bool

	// PortLocal says that Entries are only those of the port that sends them.
	PortLocal bool

	// Entity is the name that the sender gives for itself, by default that of
	// its connection. A server does not require the two to agree.
	Entity fabrics.NQN

	// Name and Version describe the sender to people, in at most 256 and 64
	// characters of ASCII.
	Name, Version string
}

// Apply returns what remains when r is applied to the entries that the same
// entity registered before, which it does not modify. Order is kept, and new
// entries come last. Removing what is absent is not an error; updating it is a
// [fabrics.ErrInvalid].
func (r Registration) Apply(stored []fabrics.Entry) ([]fabrics.Entry, error) {
	return apply(r.Task, stored, r.Entries, func(e *fabrics.Entry) entryKey {
		k := newKey(e.NQN, e.Transport, e.Addr, e.Security, e.PartitionKey)
		if r.ByPortID {
			k.addr, k.portID = netip.Addr{}, e.PortID
		}
		return k
	})
}

// ApplyHosts is [Registration.Apply] for Hosts.
func (r Registration) ApplyHosts(stored []fabrics.HostEntry) ([]fabrics.HostEntry, error) {
	return apply(r.Task, stored, r.Hosts, func(e *fabrics.HostEntry) entryKey {
		return newKey(e.Host.NQN, e.Transport, netip.AddrPortFrom(e.Addr, 0), e.Security, e.PartitionKey)
	})
}

// An entryKey is the fields that EKTYPE selects (Figure 497).
type entryKey struct {
	nqn                        fabrics.NQN
	addr                       netip.Addr
	transport                  fabrics.Transport
	security                   fabrics.Security
	family                     uint8
	port, portID, partitionKey uint16
}

func newKey(nqn fabrics.NQN, t fabrics.Transport, a netip.AddrPort, s fabrics.Security, partitionKey uint16) entryKey {
	return entryKey{
		nqn: nqn, transport: t, security: s, partitionKey: partitionKey,
		addr: a.Addr().WithZone("").Unmap(), family: nvme.Family(a.Addr()), port: a.Port(),
	}
}

func apply[E any](task Task, stored, given []E, key func(*E) entryKey) ([]E, error) {
	switch {
	case len(given) == 0:
		return slices.Clone(stored), nil
	case task == Register:
		return merge(stored, given, key), nil
	case task == Deregister:
		return remove(stored, given, key), nil
	case task != Update || len(given) != 2:
		return nil, fmt.Errorf("%w registration: cannot %v %d entries", fabrics.ErrInvalid, task, len(given))
	}
	old := key(&given[0])
	i := slices.IndexFunc(stored, func(e E) bool { return key(&e) == old })
	if i < 0 {
		return nil, fmt.Errorf("%w update: no such entry for %q is registered", fabrics.ErrInvalid, string(old.nqn))
	}
	return slices.Concat(remove(stored[:i], given, key), given[1:], remove(stored[i:], given, key)), nil
}

// merge replaces the first entry with each given key and drops the others.
// There can be several, if they were stored under the other kind of key.
func merge[E any](stored, given []E, key func(*E) entryKey) []E {
	latest := make(map[entryKey]*E, len(given))
	nqns := make(map[fabrics.NQN]bool) // much quicker to look up than a key
	for i := range given {
		k := key(&given[i])
		latest[k], nqns[k.nqn] = &given[i], true
	}
	out := make([]E, 0, len(stored)+len(given))
	for _, list := range [][]E{stored, given} {
		for i := range list {
			k := key(&list[i])
			if !nqns[k.nqn] {
				out = append(out, list[i])
				continue
			}
			switch e, ok := latest[k]; {
			case !ok:
				out = append(out, list[i])
			case e != nil:
				out, latest[k] = append(out, *e), nil
			}
		}
	}
	return out
}

func remove[E any](stored, given []E, key func(*E) entryKey) []E {
	gone := make(map[entryKey]bool, len(given))
	for i := range given {
		gone[key(&given[i])] = true
	}
	var out []E
	for i := range stored {
		if !gone[key(&stored[i])] {
			out = append(out, stored[i])
		}
	}
	return out
}
