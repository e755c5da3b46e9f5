package endpoint

import (
	"context"
	"fmt"
	"net"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
)

// AddrOf returns the address of a listener. The IP address of a wildcard is zero.
func AddrOf(l net.Listener) netip.AddrPort {
	a, _ := netip.ParseAddrPort(l.Addr().String())
	if a.Addr().IsUnspecified() {
		return netip.AddrPortFrom(netip.Addr{}, a.Port())
	}
	return a
}

// Listen listens on port at each of addrs, or at every address if there are none.
func Listen(ctx context.Context, addrs []netip.Addr, port uint16) ([]net.Listener, error) {
	var names []string
	for _, a := range addrs {
		if a.Unmap().Is4() || !a.IsLinkLocalUnicast() {
			a = a.WithZone("") // it only says where to advertise
		}
		names = append(names, netip.AddrPortFrom(a, port).String())
	}
	if len(addrs) == 0 {
		names = []string{fmt.Sprint(":", port)}
	}
	var listeners []net.Listener
	for _, name := range names {
		l, err := system.From(ctx).Listen(ctx, name)
		if err != nil {
			Close(listeners)
			return nil, err
		}
		listeners = append(listeners, l)
	}
	return listeners, nil
}

// Close closes listeners that will not be served, perhaps because one is nil.
func Close(listeners []net.Listener) {
	for _, l := range listeners {
		if l != nil {
			l.Close()
		}
	}
}
