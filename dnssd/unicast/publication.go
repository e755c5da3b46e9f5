package unicast

import (
	"context"
	"errors"
	"iter"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/feed"
)

// Publish implements [dnssd.Publisher]. It puts all the records of s on the
// server in one update, and puts them there again when this machine's addresses
// change, when the server has lost them and when a lease is due.
//
// If the server refuses, Publish and [dnssd.Publication.Update] return an
// [*Error]. After a failure that may pass by itself, as at boot, they succeed and
// the client keeps trying; [dnssd.Wait] returns the error. Those are
// [ErrUnreachable], [ErrServerFailure], [ErrClockSkew] and [ErrNoAddress]. The wait
// between tries doubles from 1 to 30 seconds.
//
// An update that changes no record sends nothing. One that fails in flight, as when
// its ctx ends, may have reached the server, so the client undoes it. If records
// cannot be removed because the server is out of reach or failing, the client tries
// again every [Config.TTL] and at Close. It remembers up to 4,096 such names.
//
// The labels of the host name must be letters, digits and hyphens. No addresses
// are published for a host outside [Config.Domain], nor for one that somebody else
// has entered with none but the addresses of s. Services that share a host name
// give it all their addresses; programs that share one must agree on them.
//
// The publication is a [dnssd.Abandoner]. The records of an abandoned service stay
// until their lease ends, if they have one. A client with the same [Config.Owner]
// takes them over at once, on this machine or another.
func (c *Client) Publish(ctx context.Context, s dnssd.Service) (dnssd.Publication, error) {
	p := &publication{client: c, watchers: make(map[*watcher]struct{})}
	if err := p.Update(ctx, s); err != nil {
		return nil, err
	}
	return p, nil
}

type watcher = feed.Feed[struct{}, dnssd.Service]

type publication struct {
	client *Client
	plan   atomic.Pointer[plan] // what is wanted; nil before the first update and after Close

	// These belong to whoever has the publisher's lock.
	state      *written     // nil until an update has succeeded
	addrs      []netip.Addr // of the host at the last try
	due        time.Time    // of a retry or of the refresh of a lease; zero for neither
	index      int          // in the catalog's queue, while it has a due time
	rechecking bool         // it is among the catalog's rechecks
	failures   int          // in a row

	mu       sync.Mutex
	held     *dnssd.Service // as it stands on the server
	err      error          // why it is not as wanted
	watchers map[*watcher]struct{}
}

func (p *publication) Update(ctx context.Context, s dnssd.Service) error {
	c := p.client
	next, err := c.plan(s)
	if err != nil {
		return err
	}
	if now := p.plan.Load(); now != nil && now.equal(next) {
		return nil
	}
	ctx, cancel := c.bind(ctx)
	defer cancel()
	return c.publisher.set(ctx, p, next)
}

func (p *publication) Close() error {
	return p.client.publisher.remove(p)
}

func (p *publication) Abandon() error {
	p.client.publisher.abandon(p)
	return nil
}

func (p *publication) Watch(ctx context.Context) iter.Seq2[dnssd.Service, error] {
	return func(yield func(dnssd.Service, error) bool) {
		w := feed.New[struct{}](func(a, b dnssd.Service) bool {
			return a.Instance == b.Instance && a.Host.Equal(b.Host)
		})
		p.mu.Lock()
		p.watchers[w] = struct{}{}
		p.tell(w)
		p.mu.Unlock()
		defer func() {
			p.mu.Lock()
			delete(p.watchers, w)
			p.mu.Unlock()
		}()
		for change, err := range w.All(ctx) {
			if change.Kind != dnssd.Removed && !yield(change.Value.Clone(), err) {
				return
			}
		}
	}
}

// report passes on the outcome of an attempt: the service as it now stands, or
// else an error, which is net.ErrClosed at the end.
func (p *publication) report(held *dnssd.Service, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.held, p.err = held, err
	for w := range p.watchers {
		p.tell(w)
	}
}

func (p *publication) tell(w *watcher) {
	switch {
	case errors.Is(p.err, net.ErrClosed):
		w.Close(net.ErrClosed)
	case p.err != nil:
		w.Delete(struct{}{}) // so that the service is yielded again once it is back
		w.Report(p.err)
	case p.held != nil:
		w.Set(struct{}{}, *p.held)
	}
}

func (p *publication) isClosed() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return errors.Is(p.err, net.ErrClosed)
}
