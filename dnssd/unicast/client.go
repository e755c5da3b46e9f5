package unicast

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

// local is the domain of multicast DNS.
var local = dnssd.MustParseName("local")

// A Client browses and publishes in one domain. It is safe for concurrent use.
type Client struct {
	cfg    Config
	system *system

	ctx       context.Context // done when the client is closed
	cancel    context.CancelFunc
	wg        sync.WaitGroup
	closeOnce sync.Once

	preferred                  atomic.Uint32 // index of the server that answered last
	queries, updates, failures atomic.Uint64
	keyless                    sync.Map // the servers that did not take a signed query, since the last audit

	mu      sync.Mutex
	browses map[*browse]struct{}

	publisher publisher
}

var (
	_ dnssd.Browser     = (*Client)(nil)
	_ dnssd.Publisher   = (*Client)(nil)
	_ dnssd.Reconfirmer = (*Client)(nil)
)

// New returns a client. It sends nothing yet. The error for a value that breaks
// a rule wraps [dnssd.ErrInvalid], and that for a bad key [ErrInvalidKey].
// Windows needs [Config.Servers]; without them the error wraps
// [errors.ErrUnsupported].
func New(cfg Config) (*Client, error) {
	return newClient(cfg, &system{resolvConf: "/etc/resolv.conf", links: netmon.Links})
}

func newClient(cfg Config, sys *system) (*Client, error) {
	if err := cfg.complete(); err != nil {
		return nil, err
	}
	if len(cfg.Servers) == 0 {
		_, domain, err := sys.resolver()
		if err != nil {
			return nil, err
		}
		if cfg.Domain.IsZero() {
			cfg.Domain = domain
		}
	}
	switch {
	case cfg.Domain.IsZero():
		return nil, fmt.Errorf("%w domain: none is given, and %s has no search line", dnssd.ErrInvalid, sys.resolvConf)
	case cfg.Domain.Equal(local):
		return nil, fmt.Errorf("%w domain %v: it belongs to multicast DNS (RFC 6762 §3); give one that the server holds", dnssd.ErrInvalid, cfg.Domain)
	case !cfg.Domain.Within(cfg.Zone):
		return nil, fmt.Errorf("%w domain %v: it is not in zone %v", dnssd.ErrInvalid, cfg.Domain, cfg.Zone)
	}
	c := &Client{cfg: cfg, system: sys, browses: make(map[*browse]struct{})}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.publisher.init(c)
	return c, nil
}

// Close withdraws every service, ends every browse with [net.ErrClosed] and waits
// for the client's goroutines. It gives up on a server that does not answer
// within 3 seconds, and returns the error. Further calls return nil.
func (c *Client) Close() (err error) {
	c.closeOnce.Do(func() {
		c.mu.Lock()
		c.cancel()
		c.mu.Unlock()
		c.wg.Wait()
		err = c.publisher.close()
	})
	return err
}

// Stats counts what a client has done since [New].
type Stats struct {
	Queries  uint64 // questions put to a server, not counting retransmissions
	Updates  uint64 // update messages, with those that only test prerequisites
	Failures uint64 // exchanges of either kind that got no readable reply
}

// Stats returns the client's counters.
func (c *Client) Stats() Stats {
	return Stats{Queries: c.queries.Load(), Updates: c.updates.Load(), Failures: c.failures.Load()}
}

// start runs f in a goroutine that Close waits for, unless the client is closed.
func (c *Client) start(f func()) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() != nil {
		return net.ErrClosed
	}
	c.wg.Go(f)
	return nil
}

// bind returns a context that also ends, with the cause net.ErrClosed, when the
// client is closed.
func (c *Client) bind(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(c.ctx, func() { cancel(net.ErrClosed) })
	if c.ctx.Err() != nil {
		cancel(net.ErrClosed)
	}
	return ctx, func() { stop(); cancel(nil) }
}

// jitter returns a random duration from 0 to d.
func jitter(d time.Duration) time.Duration { return rand.N(d + 1) }

// signal wakes the reader of ch, which has room for one value.
func signal(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}
