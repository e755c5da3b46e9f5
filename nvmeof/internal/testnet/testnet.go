// Package testnet lets our tests name the machines of a [nvmeoftest.Fabric] by their
// addresses, and adds each when it is first named.
package testnet

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmeoftest"
)

// A Network has the links "a" (192.0.2.0/24), "b" (198.51.100.0/24) and "far" (any other
// subnet), with a router between them.
type Network struct {
	*nvmeoftest.Fabric
	observer *nvmeoftest.Machine

	mu       sync.Mutex
	machines map[string]*nvmeoftest.Machine // by address
	places   map[*nvmeoftest.Machine][]string
}

// New returns a network on which nothing is published.
func New() *Network {
	n := &Network{Fabric: new(nvmeoftest.Fabric), machines: make(map[string]*nvmeoftest.Machine), places: make(map[*nvmeoftest.Machine][]string)}
	n.AddRouter("a", "b", "far")
	n.observer = n.At("192.0.2.250", "198.51.100.250")
	return n
}

// At returns the machine that has the first of some places, and gives it those that it
// lacks. A place is "link=address", or an address alone on the link of its subnet.
func (n *Network) At(places ...string) (m *nvmeoftest.Machine) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, p := range places {
		link, addr, named := strings.Cut(p, "=")
		switch {
		case named:
		case strings.HasPrefix(p, "192.0.2."):
			link, addr = "a", p
		case strings.HasPrefix(p, "198.51.100."):
			link, addr = "b", p
		default:
			link, addr = "far", p
		}
		if m == nil {
			if m = n.machines[addr]; m == nil {
				m = n.AddMachine(fmt.Sprint("machine", len(n.places)))
			}
		}
		if p = link + "=" + addr; (named || n.machines[addr] != m) && !slices.Contains(n.places[m], p) {
			n.machines[addr], n.places[m] = m, append(n.places[m], p)
			m.SetAddrs(n.places[m]...)
		}
	}
	return m
}

// Listen listens at each address, given as "192.0.2.1:8009".
func (n *Network) Listen(addrs ...string) (all []net.Listener) {
	for _, a := range addrs {
		l, err := n.At(netip.MustParseAddrPort(a).Addr().String()).Listen(a)
		if err != nil {
			panic(err)
		}
		all = append(all, l)
	}
	return all
}

// Dialer returns the DialContext of the machine at an address.
func (n *Network) Dialer(addr string) func(context.Context, string, string) (net.Conn, error) {
	return n.At(addr).DialContext
}

// Listed returns the instances that answer the base name on a link, or for "" in DNS.
func (n *Network) Listed(link string) []string {
	return n.instances(link, func(s dnssd.Service) bool { return !s.Unlisted })
}

// Under returns the instances that answer a subtype on a link.
func (n *Network) Under(subtype, link string) []string {
	return n.instances(link, func(s dnssd.Service) bool { return s.HasSubtype(subtype) })
}

func (n *Network) instances(link string, match func(dnssd.Service) bool) (names []string) {
	for _, s := range n.observer.Services(link) {
		if match(s) {
			names = append(names, s.Instance)
		}
	}
	return names
}
