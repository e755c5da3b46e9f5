package mdns

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
	"github.com/nvmfkit/nvmfkit/internal/feed"
	"github.com/nvmfkit/nvmfkit/internal/medium"
	"github.com/nvmfkit/nvmfkit/mdns/internal/engine"
	"github.com/nvmfkit/nvmfkit/mdns/internal/link"
)

var errClosed = fmt.Errorf("mdns: %w", net.ErrClosed)

// A Node is a responder and a querier. It is safe for concurrent use.
type Node struct {
	medium      medium.Medium
	maxServices int
	allowSend   func() bool // nil always may
	log         *slog.Logger
	origin      time.Time
	done        chan struct{} // closed when Close begins
	close       func() error

	mu       sync.Mutex
	engine   *engine.Engine
	links    linkSet
	feeds    map[*feed.Feed[engine.ID, dnssd.Service]]struct{} // of the running browses
	timer    *time.Timer
	timerAt  engine.Time
	ticks    sync.WaitGroup // the timer's calls, pending or running
	closed   bool           // callers are turned away
	stopped  bool           // and so are packets and the timer
	stats    Stats
	warnedAt engine.Time
}

var (
	_ dnssd.Browser     = (*Node)(nil)
	_ dnssd.Publisher   = (*Node)(nil)
	_ dnssd.Reconfirmer = (*Node)(nil)
)

// Listen starts a node, which runs until it is closed; ctx bounds this call only.
// If one IP family cannot be used, the node logs that and goes on with the other.
func Listen(ctx context.Context, cfg Config) (*Node, error) {
	n, err := listen(ctx, cfg)
	if err != nil {
		return nil, fmt.Errorf("mdns: %w", err)
	}
	return n, nil
}

func listen(ctx context.Context, cfg Config) (*Node, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	ec, err := cfg.engineConfig()
	if err != nil {
		return nil, err
	}
	m, ok := medium.From(ctx)
	if !ok {
		if m, err = link.Open(ec.Logger); err != nil {
			return nil, err
		}
	}
	n := &Node{
		medium: m, maxServices: cmp.Or(cfg.MaxServices, defaultMaxServices), log: ec.Logger, origin: time.Now(), done: make(chan struct{}),
		timerAt: engine.Never, warnedAt: -warnInterval, allowSend: cfg.AllowSend,
		feeds: make(map[*feed.Feed[engine.ID, dnssd.Service]]struct{}),
		links: linkSet{named: slices.Clone(cfg.Links), allowMissing: cfg.AllowMissingLinks},
	}
	n.close = sync.OnceValue(n.shutDown)
	n.timer = time.AfterFunc(engine.Never, n.tick)
	n.timer.Stop()
	ec.Exclusive, ec.Send = m.Exclusive(), n.send
	n.engine = engine.New(ec)

	if err = m.Start(medium.Handler{Receiver: n.receiver, Links: n.setLinks}); err == nil {
		err = n.do(func(engine.Time) error { return n.links.checkStart() })
	}
	if err != nil {
		n.Close()
		return nil, err
	}
	return n, nil
}

// Close says goodbye for every service, ends every browse and lookup with
// [net.ErrClosed], and waits for the node's goroutines. It may be called more
// than once.
func (n *Node) Close() error { return n.close() }

func (n *Node) shutDown() error {
	now := n.lock()
	n.closed = true
	close(n.done)
	for f := range n.feeds {
		f.Close(errClosed)
	}
	for n.engine.WithdrawAll(now); n.engine.Leaving(); n.engine.Advance(now) {
		wait := n.engine.Deadline() - now // many goodbyes are paced
		n.unlock(now)
		time.Sleep(wait)
		now = n.lock()
	}
	n.stopped = true
	if n.timer.Stop() {
		n.ticks.Done()
	}
	n.unlock(now)
	n.ticks.Wait()
	return n.medium.Close()
}

// lock takes the engine, and returns the time for it.
func (n *Node) lock() engine.Time {
	n.mu.Lock()
	return time.Since(n.origin)
}

// unlock releases the engine, with the timer set for its deadline.
func (n *Node) unlock(now engine.Time) {
	if at := n.engine.Deadline(); at < n.timerAt && !n.stopped {
		if n.timerAt = at; !n.timer.Reset(at - now) {
			n.ticks.Add(1)
		}
	}
	n.mu.Unlock()
}

// do runs f with the engine, unless the node is closed.
func (n *Node) do(f func(now engine.Time) error) error {
	now := n.lock()
	defer n.unlock(now)
	if n.closed {
		return net.ErrClosed
	}
	return f(now)
}

func (n *Node) tick() {
	defer n.ticks.Done()
	now := n.lock()
	defer n.unlock(now)
	if n.timerAt = engine.Never; !n.stopped {
		n.engine.Advance(now)
	}
}

// receiver returns a function that takes packets, with buffers of its own.
func (n *Node) receiver() func(medium.Packet) {
	var m dnswire.Message
	return func(p medium.Packet) {
		err := m.Unpack(p.Data)
		now := n.lock()
		defer n.unlock(now)
		if n.stopped || !n.links.uses(p.Link) {
			return
		}
		if n.stats.Received++; err != nil {
			n.stats.Malformed++
			return
		}
		n.stats.Malformed += uint64(m.Malformed)
		n.engine.Receive(now, &p, &m)
	}
}

// warnInterval is the least time between two warnings of failed sends.
const warnInterval = time.Minute

// send is called by the engine, with the lock held.
func (n *Node) send(p medium.Packet) {
	if n.allowSend != nil && !n.allowSend() {
		return
	}
	err := n.medium.Send(p)
	if err == nil {
		n.stats.Sent++
		return
	}
	n.stats.SendErrors++
	if now := time.Since(n.origin); now >= n.warnedAt+warnInterval {
		n.warnedAt = now
		n.log.Warn("cannot send", "link", n.links.joined[p.Link].Name, "to", p.Dst, "err", err)
	}
}
