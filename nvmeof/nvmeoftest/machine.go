package nvmeoftest

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/medium"
	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/watch"
)

const loopback = "lo"

// A Machine is a computer on a [Fabric], with links, a TCP stack and an NVMe host driver.
// It is a [dnssd.Browser], a [dnssd.Reconfirmer] and a [dnssd.Publisher] for its links.
type Machine struct {
	part
	fabric *Fabric
	name   string

	links     []netmon.Link // replaced and never modified, since watchers share it
	lastIndex int
	relinked  wait.Signal

	listeners  []*listener
	lastPort   uint16
	sockets    []*socket
	subsystems []Subsystem
	kernel     kernel

	cache map[dnssd.ID]*cached
	found *watch.Map[dnssd.ID, dnssd.Event] // the events of cache, for browsers
}

// AddMachine adds a machine with addresses as for [Machine.SetAddrs].
//
// Its name stands for the host name and the machine's ID, and so decides the default
// instance names and NQNs of its roles. A host.Address can have it as its Name.
// AddMachine panics if the name is taken, or is not one label of a host name.
func (f *Fabric) AddMachine(name string, addrs ...string) *Machine {
	m := &Machine{
		fabric: f, name: name, cache: make(map[dnssd.ID]*cached),
		found: watch.NewMap[dnssd.ID](func(a, b dnssd.Event) bool { return a.Service.Equal(b.Service) }),
	}
	m.kernel.Machine, m.part = m, part{Of: &m.kernel}
	links := parseLinks(addrs)
	f.change(m, func() {
		if _, err := dnssd.NewName(name); err != nil || strings.Contains(name, ".") || f.named(name) != nil {
			panic(fmt.Sprintf("nvmeoftest: the name %q is taken, or is not one label of a host name", name))
		}
		f.machines = append(f.machines, m)
		m.setLinks(links)
	})
	return m
}

func (f *Fabric) named(name string) *Machine {
	for _, m := range f.machines {
		if strings.EqualFold(m.name, name) {
			return m
		}
	}
	return nil
}

// Context returns a context that puts on m whatever is started with it, or with one that
// is derived from it. These then use the links, addresses, names and kernel of m:
//
//   - ddc.Start and cdc.Start, with their default listeners and dialers
//   - host.Start and the Connector of that view
//   - host.Attach, host.Detach, host.List and host.Rescan
//   - the functions of package nvmetcp that dial
//   - mdns.Listen, whose node speaks real multicast DNS with the other such nodes
//
// A role that has m or its [DNS] as a browser or publisher refuses to start with another
// context. Nothing else can notice that mistake: with a context of no machine, mdns.Listen
// sends on the real network, a role that has a node of m dials there, and host.Detach ends
// the real kernel's connections.
//
// Some things always use the real machine: packages nvmet, nvmecli, unicast and etcdstore,
// host.LocalIdentity and host.Conflicts, the default host name in an advertisement, and the
// filter with which a CDC or an nvmetcp.Server answers a request for the entries of one port.
func (m *Machine) Context(ctx context.Context) context.Context {
	return medium.With(system.With(ctx, &m.kernel), m.openSocket)
}

// SetAddrs replaces the machine's links and addresses. Each has the form
// "a=192.0.2.7/24", or "a" for a link without an address. The default prefix lengths
// are 24 and 64. A link may be named more than once, and one that is not named is removed.
//
// The link "lo" is always there and leads to no other machine. Unless it is named, it has
// 127.0.0.1/8 and ::1. No other address appears by itself, not even a link-local one, and
// none is ever tentative.
//
// If several machines on a link have an address, the last to get it receives what is
// sent there, as after a takeover.
func (m *Machine) SetAddrs(addrs ...string) {
	links := parseLinks(addrs)
	m.fabric.change(m, func() { m.setLinks(links) })
}

// SetCarrier pulls the cable of one of the machine's links, or plugs it in again. The
// link keeps its addresses and routes. The machine notices at once, and to the others
// it is a [Fabric.Partition].
func (m *Machine) SetCarrier(link string, up bool) {
	m.fabric.change(m, func() {
		m.links = slices.Clone(m.links)
		switch l := m.link(link); {
		case l == nil:
			panic(fmt.Sprintf("nvmeoftest: %s has no link %q", m.name, link))
		case l.Up != up:
			l.Up = up
			l.Epoch++
			m.relinked.Notify()
		}
	})
}

func parseLinks(addrs []string) []netmon.Link {
	if !slices.ContainsFunc(addrs, func(s string) bool { return strings.HasPrefix(s+"=", loopback+"=") }) {
		addrs = append([]string{loopback + "=127.0.0.1/8", loopback + "=::1/128"}, addrs...)
	}
	var links []netmon.Link
	for _, s := range addrs {
		name, addr, hasAddr := strings.Cut(s, "=")
		switch {
		case strings.Contains(addr, "/"):
		case strings.Contains(addr, ":"):
			addr += "/64"
		default:
			addr += "/24"
		}
		prefix, err := netip.ParsePrefix(addr)
		if _, notAddr := netip.ParseAddr(name); name == "" || notAddr == nil || strings.ContainsAny(name, "/ ") || hasAddr && err != nil {
			panic(fmt.Sprintf(`nvmeoftest: %q does not have the form "a=192.0.2.7/24"`, s))
		}
		i := slices.IndexFunc(links, func(l netmon.Link) bool { return l.Name == name })
		if i < 0 {
			i, links = len(links), append(links, netmon.Link{Name: name, MTU: 1500, Up: true, Multicast: name != loopback, Loopback: name == loopback})
		}
		if hasAddr {
			links[i].Addrs = append(links[i].Addrs, prefix)
		}
	}
	return links
}

func (m *Machine) setLinks(links []netmon.Link) {
	for i, l := range links {
		if old := m.link(l.Name); old != nil {
			links[i].Index, links[i].Up, links[i].Epoch = old.Index, old.Up, old.Epoch
		} else {
			m.lastIndex++
			links[i].Index = m.lastIndex
		}
	}
	holders, before, after := m.fabric.holders, placesOf(m.links), placesOf(links)
	for _, p := range before {
		if !slices.Contains(after, p) {
			holders[p] = without(holders[p], m)
		}
	}
	for _, p := range after {
		if !slices.Contains(before, p) {
			holders[p] = append(holders[p], m)
		}
	}
	m.links = links
	m.relinked.Notify()
}

func placesOf(links []netmon.Link) (all []place) {
	for _, l := range links {
		for _, p := range l.Addrs {
			if !l.Loopback {
				all = append(all, place{l.Name, p.Addr()})
			}
		}
	}
	return all
}

// link returns nil if m has no link of that name.
func (m *Machine) link(name string) *netmon.Link {
	if i := slices.IndexFunc(m.links, func(l netmon.Link) bool { return l.Name == name }); i >= 0 {
		return &m.links[i]
	}
	return nil
}

func (m *Machine) isUp(link string) bool {
	l := m.link(link)
	return l != nil && l.Up
}
