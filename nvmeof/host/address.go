package host

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// An Address locates a discovery controller, or for [Attach] a port of a subsystem.
type Address struct {
	// Transport defaults to TCP.
	Transport fabrics.Transport

	// Addr is required, unless Name is set. Port 0 means 8009 for discovery over TCP,
	// and otherwise 4420.
	Addr netip.AddrPort

	// NQN defaults to [fabrics.DiscoveryNQN].
	NQN fabrics.NQN

	// Name is "HOST" or "HOST:PORT", in place of Addr. A view looks it up again each
	// time that it reconnects.
	Name string `json:",omitempty"`

	// Link and LocalAddr say how to reach it, as host_iface and host_traddr do. The
	// paths of such a controller have that link as their [Path.Link].
	Link      string     `json:",omitempty"`
	LocalAddr netip.Addr `json:",omitzero"`
}

// ParseAddress parses "[TRANSPORT@]IP[:PORT]", as in "192.0.2.7" or
// "roce@[2001:db8::7]:4420". What is left out stays zero. It looks up no name.
func ParseAddress(s string) (Address, error) {
	a, err := ParseAddressOrName(s)
	if a.Name != "" {
		return Address{}, fmt.Errorf("%w address %q: must be an IP address, with or without a port", fabrics.ErrInvalid, a.Name)
	}
	return a, err
}

// ParseAddressOrName is like [ParseAddress], but also takes a host name, as in
// "array.example.org:8009". It does not look the name up.
func ParseAddressOrName(s string) (Address, error) {
	var a Address
	var err error
	if transport, rest, ok := strings.Cut(s, "@"); ok {
		if a.Transport, err = fabrics.ParseTransport(transport); err != nil {
			return Address{}, err
		}
		s = rest
	}
	if ip, err := netip.ParseAddr(s); err == nil {
		a.Addr = netip.AddrPortFrom(ip, 0)
	} else if a.Addr, err = netip.ParseAddrPort(s); err != nil {
		if _, _, err := splitName(s); err != nil {
			return Address{}, err
		}
		a.Name = s
	}
	return a, nil
}

// The last label of a host name is not all digits, or it would look like a mistyped IPv4
// address (RFC 1123 §2.1).
var hostName = regexp.MustCompile(`^((?:[\w-]{1,63}\.)*\d*[A-Za-z_-][\w-]*\.?)(?::(\d+))?$`)

// splitName returns the parts of an [Address.Name]. The port may be 0.
func splitName(s string) (name string, port uint16, err error) {
	if m := hostName.FindStringSubmatch(s); m != nil && len(m[1]) <= 254 {
		if port, err := strconv.ParseUint(cmp.Or(m[2], "0"), 10, 16); err == nil {
			return m[1], uint16(port), nil
		}
	}
	return "", 0, fmt.Errorf("%w address %q: must be an IP address or a host name, with or without a port", fabrics.ErrInvalid, s)
}

// resolve returns a checked copy of a with its defaults filled in. The default port
// is that for TCP.
func (a Address) resolve(port uint16) (Address, error) {
	a.Transport, a.NQN = cmp.Or(a.Transport, fabrics.TCP), cmp.Or(a.NQN, fabrics.DiscoveryNQN)
	if a.Transport.IsRDMA() {
		port = fabrics.IOPort
	}
	a.LocalAddr = nameZone(a.LocalAddr.Unmap())
	e := fabrics.Entry{NQN: a.NQN, Transport: a.Transport}
	switch name, given, err := splitName(a.Name); {
	case a.Link != "" && a.Transport.IsRDMA():
		return a, fmt.Errorf("%w link %q: RDMA can be bound only to a local address", fabrics.ErrInvalid, a.Link)
	case a.Name == "":
		a.Addr = netip.AddrPortFrom(nameZone(a.Addr.Addr().Unmap()), cmp.Or(a.Addr.Port(), port))
		e.Addr = a.Addr
	case err != nil:
		return a, err
	case a.Addr != netip.AddrPort{}:
		return a, fmt.Errorf("%w address %q: set Name or Addr, not both", fabrics.ErrInvalid, a.Name)
	default:
		a.Name = fmt.Sprintf("%s:%d", name, cmp.Or(given, port))
		e.Addr = netip.AddrPortFrom(netip.IPv6Loopback(), port) // A placeholder, so that the other fields are checked.
	}
	return a, e.Validate()
}

func (a Address) place() place     { return place{a.NQN, endpointOf(a.Transport, a.Addr)} }
func (a Address) binding() binding { return binding{a.Link, a.LocalAddr} }

// bind returns o with the link and local address of a, where it has them.
func (a Address) bind(o Options) Options {
	o.Link, o.LocalAddr = cmp.Or(a.Link, o.Link), cmp.Or(a.LocalAddr, o.LocalAddr)
	return o
}

// lookUp returns params with the present addresses of its host name, if it has one.
func (v *View) lookUp(ctx context.Context, params connParams) (connParams, error) {
	if params.name == "" {
		return params, nil
	}
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	name, port, _ := splitName(params.name) // It has been checked.
	ips, err := v.cfg.LookupNetIP(ctx, "ip", name)
	for _, ip := range ips {
		if ip = ip.Unmap(); ip.IsValid() && !ip.IsUnspecified() && !ip.IsMulticast() {
			params.addrs = append(params.addrs, netip.AddrPortFrom(ip, port))
		}
	}
	if len(params.addrs) == 0 {
		return params, cmp.Or[error](err, &net.DNSError{Err: "no usable address", Name: name, IsNotFound: true})
	}
	return params, nil
}
