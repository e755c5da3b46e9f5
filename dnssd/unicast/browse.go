package unicast

import (
	"context"
	"iter"
	"net"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/feed"
)

const (
	// maxInFlight bounds the questions that one browse has open.
	maxInFlight = 64

	// stallTimeout is how long a browse waits for answers before it reports what it has.
	// A discovery proxy takes 6 seconds to say that a subtype has no instances or
	// a host no IPv6 address. It leaves time for one retransmission or failover.
	stallTimeout = 500 * time.Millisecond
)

// Browse implements [dnssd.Browser]. It asks for the instances in [Config.Domain]
// and for their records, up to 64 questions at a time, and asks again as each
// answer expires (see [Config.MinPoll]). Events have no Link, and q.Links is
// ignored.
//
// A service is removed only when a server says that it is gone. While none
// answers, the browse yields an [*Error] on each try and keeps what it knew. An
// instance that is listed but lacks records yields one error that wraps
// [dnssd.ErrUnresolved], and does not hold up the others.
func (c *Client) Browse(ctx context.Context, q dnssd.Query) iter.Seq2[dnssd.Event, error] {
	return func(yield func(dnssd.Event, error) bool) {
		lists, err := q.Names(c.cfg.Domain)
		if err != nil {
			yield(dnssd.Event{}, err)
			return
		}
		events := feed.New[dnssd.Name](dnssd.Service.Equal)
		b := &browse{client: c, view: newView(lists, events), wake: make(chan struct{}, 1)}
		polling, cancel := c.bind(ctx)
		defer cancel()
		done := make(chan struct{})
		if err := c.start(func() { defer close(done); b.run(polling) }); err != nil {
			yield(dnssd.Event{}, err)
			return
		}
		defer func() { cancel(); <-done }()
		for change, err := range events.All(ctx) {
			if !yield(dnssd.Event{Kind: change.Kind, Service: change.Value.Clone()}, err) {
				return
			}
		}
	}
}

// Reconfirm implements [dnssd.Reconfirmer]: browses ask again for the records of
// the service that are over a second old. A server may well keep those of a
// device that has died, and the service then stays.
func (c *Client) Reconfirm(ev dnssd.Event) {
	name, err := ev.Service.Name()
	if err != nil || ev.Link != "" {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for b := range c.browses {
		b.mu.Lock()
		b.view.expire(name.Canonical(), time.Now())
		b.mu.Unlock()
		signal(b.wake)
	}
}

// A browse asks the questions of a view.
type browse struct {
	client *Client
	wake   chan struct{}

	mu   sync.Mutex
	view *view
}

// A result is the outcome of a question.
type result struct {
	question
	answer
	err error
}

// run works in waves: lists, then SRV and TXT records, then addresses. The view
// is brought up to date when a wave is over or has stalled.
func (b *browse) run(ctx context.Context) {
	c := b.client
	c.mu.Lock()
	c.browses[b] = struct{}{}
	c.mu.Unlock()
	var wg sync.WaitGroup
	defer func() {
		wg.Wait()
		c.mu.Lock()
		delete(c.browses, b)
		c.mu.Unlock()
		b.view.events.Close(net.ErrClosed) // a reader whose ctx is done reads no more
	}()

	results := make(chan result, maxInFlight)
	timer := time.NewTimer(stallTimeout)
	defer timer.Stop()
	signal(b.wake) // not a timer that is due at once; see go.dev/issue/78156
	var (
		queue    []question
		open     = make(map[question]bool) // true until a question has proved slow
		answered bool                      // an answer has come since the last update
		next     time.Time
	)
	for {
		stalled := false
		select {
		case <-ctx.Done():
		case <-b.wake:
		case <-timer.C:
			stalled = true
		case r := <-results:
			delete(open, r.question)
			answered = true
			b.mu.Lock()
			b.view.store(r, time.Now(), min(max(r.ttl, c.cfg.MinPoll), c.cfg.MaxPoll))
			b.mu.Unlock()
		}
		if ctx.Err() != nil {
			return
		}
		b.mu.Lock()
		awaited := len(queue) > 0
		for q, prompt := range open {
			if stalled && answered { // if none is answered, it is the server that is slow
				open[q], b.view.entries[q].slow = false, true
			}
			awaited = awaited || prompt
		}
		if stalled || !awaited {
			queue, next = b.view.update(queue, time.Now())
			answered = false
		}
		b.mu.Unlock()
		for ; len(open) < maxInFlight && len(queue) > 0; queue = queue[1:] {
			q := queue[0]
			open[q] = true
			wg.Go(func() {
				a, err := c.unsigned().lookup(ctx, c.servers(), q)
				results <- result{q, a, err}
			})
		}
		if len(open) > 0 {
			timer.Reset(stallTimeout)
		} else {
			timer.Reset(time.Until(next))
		}
	}
}
