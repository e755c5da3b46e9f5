package nvmeoftest

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
)

// This file makes a machine's kernel a [system.System].

var _ system.Kernel = (*kernel)(nil)

// A part ties a browser or publisher to its machine. It is embedded under this name to
// keep it out of the API.
type part = system.Part

func (k *kernel) Hostname() string { return k.name }
func (k *kernel) ID() string       { return k.name }

func (k *kernel) Links() (links []netmon.Link, _ error) {
	k.fabric.do(func() { links = k.links })
	return links, nil
}

func (k *kernel) WatchLinks(tell func([]netmon.Link)) (stop func(), _ error) {
	report := func() <-chan struct{} {
		changed := k.relinked.Changed()
		links, _ := k.Links()
		tell(links)
		return changed
	}
	changed, stopped := report(), make(chan struct{})
	var wg sync.WaitGroup
	wg.Go(func() {
		for {
			select {
			case <-changed:
				changed = report()
			case <-stopped:
				return
			}
		}
	})
	return func() { close(stopped); wg.Wait() }, nil
}

func (k *kernel) Source(dst netip.Addr) (source netip.Addr) {
	k.fabric.do(func() {
		r, _ := k.route("", netip.Addr{}, dst) // After an error the source is zero.
		source = zoned(r.source, r.out)
	})
	return source
}

func (k *kernel) Listen(_ context.Context, address string) (net.Listener, error) {
	return k.Machine.Listen(address)
}

func (k *kernel) Dial(ctx context.Context, link string, local netip.Addr, address string) (net.Conn, error) {
	return k.dial(ctx, link, local, address)
}

// LookupNetIP knows the machines by their names, in any domain.
func (k *kernel) LookupNetIP(_ context.Context, network, host string) (addrs []netip.Addr, _ error) {
	name, _, _ := strings.Cut(host, ".")
	k.fabric.do(func() {
		if m := k.fabric.named(name); m != nil {
			addrs = m.globalAddrs(nil)
		}
	})
	addrs = slices.DeleteFunc(addrs, func(a netip.Addr) bool { return network == "ip4" && a.Is6() || network == "ip6" && a.Is4() })
	if len(addrs) == 0 {
		return nil, &net.DNSError{Err: "no such host", Name: host, IsNotFound: true}
	}
	return addrs, nil
}
