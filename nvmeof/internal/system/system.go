// Package system is what the roles ask of the machine that they run on. That is this
// one, unless package nvmeoftest has put another in their context.
package system

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/identity"
	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

// A System is a machine's names and its network. It is safe for concurrent use.
type System interface {
	// Hostname and ID are as [identity.Hostname] and [identity.Machine].
	Hostname() string
	ID() string

	// Links and WatchLinks are as [netmon.Links] and [netmon.Watch].
	Links() ([]netmon.Link, error)
	WatchLinks(func([]netmon.Link)) (stop func(), err error)

	// Source returns the local address that the routes choose for a, or zero if they
	// choose none. Nothing is sent.
	Source(a netip.Addr) netip.Addr

	// Listen and Dial use TCP. Dial keeps to link and local, where they are given.
	Listen(ctx context.Context, address string) (net.Listener, error)
	Dial(ctx context.Context, link string, local netip.Addr, address string) (net.Conn, error)

	// LookupNetIP is as [net.Resolver.LookupNetIP].
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

type contextKey struct{}

// With returns a context in which the roles run on s.
func With(ctx context.Context, s System) context.Context {
	return context.WithValue(ctx, contextKey{}, s)
}

// From returns the system that [With] put in ctx, or else [Local].
func From(ctx context.Context) System {
	if s, ok := ctx.Value(contextKey{}).(System); ok {
		return s
	}
	return Local
}

// Local is the machine that the process runs on.
var Local System = local{}

type local struct{}

func (local) Hostname() string              { return identity.Hostname() }
func (local) ID() string                    { return identity.Machine() }
func (local) Links() ([]netmon.Link, error) { return netmon.Links() }

func (local) WatchLinks(f func([]netmon.Link)) (func(), error) { return netmon.Watch(f) }

func (local) Source(a netip.Addr) netip.Addr {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(a, 9)))
	if err != nil {
		return netip.Addr{}
	}
	defer conn.Close()
	return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr()
}

func (local) Listen(ctx context.Context, address string) (net.Listener, error) {
	return new(net.ListenConfig).Listen(ctx, "tcp", address)
}

func (local) Dial(ctx context.Context, link string, from netip.Addr, address string) (net.Conn, error) {
	var d net.Dialer
	if link != "" {
		d.Control = func(_, _ string, c syscall.RawConn) error {
			err := bindTo(c, link)
			if from.IsValid() && (errors.Is(err, os.ErrPermission) || errors.Is(err, errors.ErrUnsupported)) {
				return nil // The source address has to choose the link.
			}
			return err
		}
	}
	if from.IsValid() {
		d.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(from, 0))
	}
	return d.DialContext(ctx, "tcp", address)
}

func (local) LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error) {
	return net.DefaultResolver.LookupNetIP(ctx, network, host)
}
