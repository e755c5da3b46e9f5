// Package inband runs DH-HMAC-CHAP on a queue of any transport (NVM Express Base
// Specification 2.1, §8.3.4). A host has a [Client] for each queue. A server has one
// [Guard], which gives it a [Queue] for each connection.
package inband

import (
	"context"
	"errors"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const (
	maxPending    = 1024 // queues that are not yet open
	maxRemembered = 4096 // proven addresses, and separately failing claims
)

// failurePause delays the Challenge for a claim that has failed.
var failurePause = wait.Backoff{First: 100 * time.Millisecond, Limit: 5 * time.Second}

// ErrEvicted is why a queue that was not yet open lost its place to another.
var ErrEvicted = errors.New("it had not finished connecting, and another queue needed its place")

// A Guard bounds what peers can cost a server before they have proved their names.
// It locks nobody out, because anyone can claim a good host's name:
//
//   - When too many queues are unfinished, [Guard.Weakest] says which one goes.
//   - A name that fails from an address waits longer for each challenge there.
//   - Addresses take turns at computing. Those whose last exchange succeeded have a
//     quarter of the processors, and all others another quarter; at least one each.
//
// It is safe for concurrent use.
type Guard struct {
	provenLane, strangerLane chan struct{}

	mu       sync.Mutex
	pending  []*Queue // oldest first
	sources  map[netip.Addr]*source
	proven   map[netip.Addr]bool
	failures map[claim]int // in a row
}

// A source is an address that has queues.
type source struct {
	queues, pending int
	computing       wait.Mutex
}

type claim struct {
	addr netip.Addr
	host fabrics.NQN
}

// NewGuard returns a guard with no queues.
func NewGuard() *Guard {
	width := max(1, runtime.GOMAXPROCS(0)/4)
	return &Guard{
		provenLane: make(chan struct{}, width), strangerLane: make(chan struct{}, width),
		sources: make(map[netip.Addr]*source), proven: make(map[netip.Addr]bool), failures: make(map[claim]int),
	}
}

// Admit returns the state of a new connection, which the caller must close.
// Disconnect is called, from any goroutine, when the connection has to end. It
// must not block, and must end the contexts that the queue's methods are given.
func (g *Guard) Admit(remote netip.AddrPort, disconnect func(cause error)) *Queue {
	q := &Queue{guard: g, addr: remote.Addr().Unmap(), disconnect: disconnect}
	q.association.Remote = remote
	g.mu.Lock()
	if g.sources[q.addr] == nil {
		g.sources[q.addr] = new(source)
	}
	q.source = g.sources[q.addr]
	q.source.queues++
	q.source.pending++
	g.pending = append(g.pending, q)
	var victim *Queue
	if len(g.pending) > maxPending {
		victim = g.pending[g.weakest(g.pending)]
		g.settle(victim)
	}
	g.mu.Unlock()
	if victim != nil {
		victim.disconnect(ErrEvicted)
	}
	return q
}

// Weakest returns the index of the queue that should give way, for a server that
// is short of something that unfinished queues hold. They are listed oldest first,
// with the newcomer last. It picks an address that has not proved itself if it can,
// then the one with the most unfinished queues, and then the oldest queue.
func (g *Guard) Weakest(queues []*Queue) int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.weakest(queues)
}

func (g *Guard) weakest(queues []*Queue) (index int) {
	worst := 0
	for i, q := range queues {
		score := q.source.pending
		if !g.proven[q.addr] {
			score += 2 * maxPending
		}
		if score > worst {
			index, worst = i, score
		}
	}
	return index
}

// settle stops counting q as unfinished. It needs g.mu.
func (g *Guard) settle(q *Queue) {
	if i := slices.Index(g.pending, q); i >= 0 {
		g.pending = slices.Delete(g.pending, i, i+1)
		q.source.pending--
	}
}

// opened notes that q may carry commands, and whether its host has just proved itself.
func (g *Guard) opened(q *Queue, proved bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.settle(q)
	if proved {
		delete(g.failures, q.claim())
		remember(g.proven, q.addr, true)
	}
}

func (g *Guard) failed(q *Queue) {
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.proven, q.addr)
	remember(g.failures, q.claim(), min(g.failures[q.claim()]+1, 100))
}

// remember sets m[k]. A full map first forgets an arbitrary entry.
func remember[K comparable, V any](m map[K]V, k K, v V) {
	if _, ok := m[k]; !ok && len(m) == maxRemembered {
		for other := range m {
			delete(m, other)
			break
		}
	}
	m[k] = v
}

func (g *Guard) closed(q *Queue) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.settle(q)
	if q.source.queues--; q.source.queues == 0 {
		delete(g.sources, q.addr)
	}
}

// pause waits for as long as the failures of q's claim call for.
func (g *Guard) pause(ctx context.Context, q *Queue) error {
	g.mu.Lock()
	n := g.failures[q.claim()]
	g.mu.Unlock()
	if n == 0 {
		return nil
	}
	return wait.Sleep(ctx, failurePause.After(n))
}

// compute calls f in q's turn. A lane serves waiters in order, and each address has
// at most one waiter there.
func (g *Guard) compute(ctx context.Context, q *Queue, f func()) error {
	if err := q.source.computing.Lock(ctx); err != nil {
		return err
	}
	defer q.source.computing.Unlock()
	lane := g.strangerLane
	g.mu.Lock()
	if g.proven[q.addr] {
		lane = g.provenLane
	}
	g.mu.Unlock()
	select {
	case lane <- struct{}{}:
		defer func() { <-lane }()
		f()
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
