// Package endpoint has what a DDC and a CDC share on their way onto the network:
// default names, listeners, and the links that addresses are on.
package endpoint

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"

	"github.com/nvmfkit/nvmfkit/internal/identity"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// Complete fills in the instance name, transport and port of c, checks it, and
// returns the unique NQN under which it connects and registers.
func Complete(c *nvmeof.Controller, listeners []net.Listener) (fabrics.NQN, error) {
	c.Transport = cmp.Or(c.Transport, fabrics.TCP)
	if len(listeners) > 0 {
		c.Port = cmp.Or(c.Port, AddrOf(listeners[0]).Port())
	}
	c.Port = cmp.Or(c.Port, fabrics.DiscoveryPort)
	if c.Instance == "" {
		name := identity.Hostname()
		c.Instance = strings.ToValidUTF8(name[:min(len(name), 50)], "") + "-" + c.Role.String()
		if c.Port != fabrics.DiscoveryPort {
			c.Instance += fmt.Sprint("-", c.Port) // two on one machine must not share an NQN
		}
	}
	if _, err := c.Service(); err != nil {
		return "", err
	}
	if c.NQN != "" && c.NQN != fabrics.DiscoveryNQN {
		return c.NQN, nil
	}
	// A controller for RDMA can have the name and port number of one for TCP.
	return fabrics.DeriveUUID(identity.Machine(), c.Role.String(), c.Transport.String(), c.Instance).NQN(), nil
}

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
		l, err := new(net.ListenConfig).Listen(ctx, "tcp", name)
		if err != nil {
			Close(listeners)
			return nil, err
		}
		listeners = append(listeners, l)
	}
	return listeners, nil
}

// Close closes listeners that will not be served.
func Close(listeners []net.Listener) {
	for _, l := range listeners {
		l.Close()
	}
}

// Serve runs s on each listener in wg, and reports one that fails.
func Serve(wg *sync.WaitGroup, s *nvmetcp.Server, listeners []net.Listener, report func(error)) {
	for _, l := range listeners {
		wg.Go(func() {
			if err := s.Serve(l); !errors.Is(err, net.ErrClosed) {
				report(fmt.Errorf("no longer listening on %v: %w", l.Addr(), err))
			}
		})
	}
}

// Logger returns l, or one that is silent.
func Logger(l *slog.Logger) *slog.Logger { return cmp.Or(l, slog.New(slog.DiscardHandler)) }

// A Key is what tells entries apart in a log, but for rare details.
type Key struct {
	nqn       fabrics.NQN
	transport fabrics.Transport
	addr      netip.AddrPort
}

// KeyOf returns the key of e.
func KeyOf(e fabrics.Entry) Key { return Key{e.NQN, e.Transport, Plain(e).Addr} }

// Plain returns e as another machine reads it: without a zone or a mapped
// address, and without the flag that only a CDC sets.
func Plain(e fabrics.Entry) fabrics.Entry {
	e.Addr, e.NotConnected = netip.AddrPortFrom(e.Addr.Addr().WithZone("").Unmap(), e.Addr.Port()), false
	return e
}
