package nvmeoftest

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
)

// A Subsystem is an NVM subsystem as one machine serves it. The controllers of an array
// each serve one with the same NQN and namespaces.
type Subsystem struct {
	// NQN is required.
	NQN fabrics.NQN

	// Transport defaults to TCP. All kinds of RDMA are alike.
	Transport fabrics.Transport

	// Addrs are its ports. The default is port 4420 at every address of the machine.
	Addrs []netip.AddrPort

	// Hosts are those that may connect, each with the secrets that it must have, if any.
	// Only Credentials.Host and Credentials.Controller count. Nil admits every host.
	Hosts map[fabrics.NQN]fabrics.Credentials

	Namespaces []Namespace
}

// A Namespace is a volume of a [Subsystem]. It has no data.
//
// As in Linux, its device gets the lowest number that is free, so a name can pass to another
// volume. A host's kernel ignores a namespace whose UUID or NGUID it knows from another, and
// one whose ID another path to the subsystem shows with other identifiers. Unlike Linux, it
// needs no rescan once that conflict is over.
type Namespace struct {
	ID          uint32 // the NSID; the default is its position, from 1
	UUID, NGUID fabrics.UUID
	Size        int64 // in bytes, rounded down to blocks of 512

	// ANA is its state at these ports. Empty means that the subsystem reports none.
	ANA fabrics.ANAState
}

// SetSubsystems replaces the subsystems that the machine serves with a copy of these. A
// host's kernel connects to them, and sees a change to their namespaces at once. They are
// not listed in any discovery log; that is the job of a DDC.
//
// The kernel is Linux 6.12 with native multipath. It makes one connection at a time, and
// gives up after 3 s on an address that does not answer. It refuses a duplicate, and a host
// NQN that is connected with another host ID, or the reverse.
//
// A connection is "connecting" as soon as its subsystem or port has gone, or after its
// keep-alive timeout (5 s by default) without an answer. Its block devices stay. The kernel
// then tries again after each reconnect delay (10 s by default), and deletes the controller
// when its loss timeout has passed, or when the port answers but refuses the subsystem, the
// host or its secret. A change to Hosts does not end a connection that exists.
//
// Unlike Linux, the kernel keeps those times exactly, checks no TLS key, and checks a new
// secret only when it reconnects. It has no connections but those that package host made.
// It cannot read a discovery controller, so a view finds those over RDMA out of reach.
func (m *Machine) SetSubsystems(subsystems ...Subsystem) {
	subsystems = slices.Clone(subsystems)
	for i := range subsystems {
		s := &subsystems[i]
		if _, err := fabrics.ParseNQN(string(s.NQN)); err != nil || s.NQN == fabrics.DiscoveryNQN {
			panic(fmt.Sprintf("nvmeoftest: %q is not the NQN of an NVM subsystem", s.NQN))
		}
		s.Addrs, s.Hosts, s.Namespaces = slices.Clone(s.Addrs), maps.Clone(s.Hosts), slices.Clone(s.Namespaces)
		if len(s.Addrs) == 0 {
			s.Addrs = []netip.AddrPort{netip.AddrPortFrom(netip.IPv6Unspecified(), fabrics.IOPort)}
		}
		for i := range s.Namespaces {
			ns := &s.Namespaces[i]
			if ns.ANA != "" && !nvme.IsANAState(ns.ANA) {
				panic(fmt.Sprintf("nvmeoftest: %q is none of the ANA states of package fabrics", ns.ANA))
			}
			ns.ID, ns.Size = cmp.Or(ns.ID, uint32(i+1)), ns.Size&^511
		}
		slices.SortFunc(s.Namespaces, func(a, b Namespace) int { return cmp.Compare(a.ID, b.ID) })
		for i := 1; i < len(s.Namespaces); i++ {
			if id := s.Namespaces[i].ID; id == s.Namespaces[i-1].ID {
				panic(fmt.Sprintf("nvmeoftest: %q has two namespaces with the ID %d", s.NQN, id))
			}
		}
	}
	m.fabric.change(m, func() { m.subsystems = subsystems })
}

func (m *Machine) subsystemsAt(t fabrics.Transport, addr netip.AddrPort) (all []*Subsystem) {
	for i, s := range m.subsystems {
		if s.Transport.IsRDMA() == t.IsRDMA() && slices.ContainsFunc(s.Addrs, func(a netip.AddrPort) bool { return overlap(a, addr) }) {
			all = append(all, &m.subsystems[i])
		}
	}
	return all
}

// admit returns why s refuses c, or nil.
func (s *Subsystem) admit(c system.Controller) error {
	want, allowed := s.Hosts[c.Host]
	differs := func(text string, secret fabrics.Secret) bool {
		given, err := fabrics.ParseSecret(text)
		return err != nil || given != secret
	}
	switch {
	case s.Hosts != nil && !allowed:
		return fmt.Errorf("%w (the target does not allow this host)", syscall.EIO)
	case want.Host.IsZero():
		return nil
	case c.HostSecret == "":
		return fmt.Errorf("%w (the target demands in-band authentication)", fabrics.ErrNoSecret)
	case differs(c.HostSecret, want.Host), c.ControllerSecret != "" && differs(c.ControllerSecret, want.Controller):
		return fmt.Errorf("%w (the target has another secret for this host, or for itself)", fabrics.ErrAuthentication)
	}
	return nil
}
