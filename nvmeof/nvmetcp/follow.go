package nvmetcp

import (
	"context"
	"iter"
	"net/netip"

	dialing "github.com/nvmfkit/nvmfkit/nvmeof/internal/dial"
)

// DialAny is [Dial] for a controller that has several addresses, as one that was
// discovered may. It tries them in order, starting the next when one fails or has
// taken 250 ms, and keeps the first that connects. If none does, the error wraps
// the failure of each.
func DialAny(ctx context.Context, addrs []netip.AddrPort, cfg ClientConfig) (*Client, error) {
	return dialing.Race(ctx, addrs, func(ctx context.Context, addr netip.AddrPort) (*Client, error) {
		return Dial(ctx, addr, cfg)
	}, func(c *Client) { c.Close() })
}

// WatchLog yields the discovery log, and again after each notice of a change. A
// log may equal the one before, if the change was to what we are not shown.
//
// The sequence ends silently when ctx is done, and otherwise with the first error
// of [Client.ReadLog] or [Client.Watch].
func (c *Client) WatchLog(ctx context.Context, opts LogOptions) iter.Seq2[Log, error] {
	return func(yield func(Log, error) bool) {
		read := func() bool {
			log, err := c.ReadLog(ctx, opts)
			return ctx.Err() == nil && yield(log, err) && err == nil
		}
		if !read() {
			return
		}
		for ev, err := range c.Watch(ctx) {
			if err != nil {
				yield(Log{}, err)
				return
			}
			if ev.Kind == LogChanged && !read() {
				return
			}
		}
	}
}
