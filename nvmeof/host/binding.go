package host

import (
	"cmp"
	"context"
	"net"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/internal/links"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
)

// A binding is the link or local address that the caller has chosen for a connection.
type binding struct {
	link  string
	local netip.Addr
}

func (b binding) dial(ctx context.Context, _, address string) (net.Conn, error) {
	return system.From(ctx).Dial(ctx, b.link, b.local, address)
}

// A router knows the machine's links, and applies the binding in a source's context.
type router struct{ links.Table }

type bindingKey struct{}

// Dial connects to address, which was discovered on link.
func (r *router) Dial(ctx context.Context, link, address string) (net.Conn, error) {
	if b, _ := ctx.Value(bindingKey{}).(binding); b != (binding{}) {
		return b.dial(ctx, "tcp", address)
	}
	return r.Table.Dial(ctx, link, address)
}

// linkFor returns the link that b leads through, or "".
func (r *router) linkFor(b binding) string {
	if b.link != "" || !b.local.IsValid() {
		return b.link
	}
	return r.Of(b.local)
}

// localFor returns the local address to use toward ip for params, if it matters.
func (r *router) localFor(params connParams, ip netip.Addr) netip.Addr {
	pinned, _ := r.Pin(params.link, ip)
	return cmp.Or(params.root.LocalAddr, pinned)
}
