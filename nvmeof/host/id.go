package host

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"strconv"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/links"
)

// A PathID is the subsystem, the address, the choice between TCP and RDMA and the
// Link of a path. It is a map key.
type PathID struct {
	place
	link string
}

// String returns those parts, and is safe for a terminal.
func (id PathID) String() string {
	text := fmt.Sprintf("%q over %v at %v", id.nqn, id.transport, id.addr)
	if id.link != "" {
		text += fmt.Sprintf(" on %q", id.link)
	}
	return text
}

// MarshalText implements [encoding.TextMarshaler] with [PathID.String].
func (id PathID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

func (id PathID) compare(o PathID) int {
	return cmp.Or(cmp.Compare(id.nqn, o.nqn), cmp.Compare(id.transport, o.transport), id.addr.Compare(o.addr), cmp.Compare(id.link, o.link))
}

// A place is a subsystem at an endpoint.
type place struct {
	nqn fabrics.NQN
	endpoint
}

// A route is an endpoint, and its link if that must be named.
type route struct {
	endpoint
	link string
}

// route returns the way to one of the addresses of params.
func (v *View) route(params connParams, addr netip.AddrPort) route {
	return params.routeTo(v.links.Pins(params.link), params.transport, addr)
}

// routeTo returns the route to an address that this controller has or lists, given its link's pins.
func (params connParams) routeTo(pins links.Pins, t fabrics.Transport, addr netip.AddrPort) route {
	r := route{endpoint: endpointOf(t, addr)}
	if _, pinned := pins.Pin(addr.Addr()); pinned || params.root.binding() != (binding{}) {
		r.link = params.link
	}
	return r
}

// An endpoint is a transport and an address in canonical form, so that == compares them.
type endpoint struct {
	transport fabrics.Transport // TCP or RDMA
	addr      netip.AddrPort
}

func endpointOf(t fabrics.Transport, addr netip.AddrPort) endpoint {
	if t.IsRDMA() {
		t = fabrics.RDMA
	}
	return endpoint{t, netip.AddrPortFrom(plain(addr.Addr()), addr.Port())}
}

// plain returns ip as the kernel takes it, which uses a zone only on a link-local address.
func plain(ip netip.Addr) netip.Addr {
	if ip = ip.Unmap(); !ip.IsLinkLocalUnicast() {
		return ip.WithZone("")
	}
	return ip
}

// nameZone replaces a zone that is the index of a link with that link's name.
func nameZone(ip netip.Addr) netip.Addr {
	if index, err := strconv.Atoi(ip.Zone()); err == nil {
		if link, err := net.InterfaceByIndex(index); err == nil {
			return ip.WithZone(link.Name)
		}
	}
	return ip
}
