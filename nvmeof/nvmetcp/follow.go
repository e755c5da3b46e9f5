package nvmetcp

import (
	"context"
	"iter"
	"net/netip"
	"time"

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

// watchPoll is how often WatchLog looks for a change that came without a notice.
const watchPoll = 30 * time.Second

// WatchLog yields the discovery log, and again after each notice of a change. A
// log may equal the one before, if the change was to what we are not shown. Until the
// first notice it also looks for a change every 30 s, in case none will come.
//
// The sequence ends silently when ctx is done, and otherwise with the first error
// of [Client.ReadLog] or [Client.Watch].
func (c *Client) WatchLog(ctx context.Context, opts LogOptions) iter.Seq2[Log, error] {
	return func(yield func(Log, error) bool) {
		var generation uint64
		var entries int
		read := func(ifNew bool) bool {
			log, err := c.ReadLog(ctx, opts)
			if ifNew && err == nil && log.Generation == generation && len(log.Entries) == entries {
				return true
			}
			generation, entries = log.Generation, len(log.Entries)
			return ctx.Err() == nil && yield(log, err) && err == nil
		}
		if !read(false) {
			return
		}
		poll := time.NewTicker(watchPoll)
		defer poll.Stop()
		for ev, err := range c.watch(ctx, poll.C) {
			changed, tick := ev.Kind == LogChanged, err == nil && ev == (Event{})
			// A controller without log 00h may also keep returning the first header of a
			// connection.
			blind := tick && c.current.Load().logs == nil
			if changed {
				poll.Stop()
			} else if tick && !blind {
				changed, err = c.PollLog(ctx)
			}
			if err != nil && ctx.Err() == nil {
				yield(Log{}, err)
			}
			if err != nil || (changed || blind) && !read(blind) {
				return
			}
		}
	}
}
