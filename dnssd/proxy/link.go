package proxy

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

const (
	fullWait  = 6 * time.Second        // RFC 8766 §5.6
	shortWait = 900 * time.Millisecond // one query, and no repeat

	// browseIdle is how long a browse outlasts the last question for it.
	browseIdle = 5 * time.Minute

	// browseCost is the queries that a browse sends in its first seconds.
	browseCost = 3

	maxWaiting = 1024
	maxBrowses = 64
)

var errLimited = errors.New("too many questions for the link")

type question struct {
	name dnssd.Name // canonical
	typ  dnssd.RecordType
}

// A link stands between clients and the source. It shares lookups among them and
// limits the multicast that they cause (RFC 8766 §9.3).
type link struct {
	Source
	rate float64

	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup

	lookups, limited atomic.Uint64

	mu      sync.Mutex
	tokens  float64 // one pays for one query
	filled  time.Time
	waiting int
	flights map[question]*flight
	browses map[dnssd.Name]*time.Timer // each ends its browse
}

// A flight is a lookup that is under way.
type flight struct {
	done    chan struct{}
	records []dnssd.Record
	err     error
}

func newLink(source Source, rate int) *link {
	l := &link{
		Source: source, rate: float64(rate), tokens: float64(rate), filled: time.Now(),
		flights: make(map[question]*flight), browses: make(map[dnssd.Name]*time.Timer),
	}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	return l
}

func (l *link) close() {
	l.mu.Lock()
	l.cancel()
	l.mu.Unlock()
	l.wg.Wait()
}

// take pays for n queries if it can. The caller holds l.mu.
func (l *link) take(n float64) bool {
	now := time.Now()
	l.tokens, l.filled = min(l.rate, l.tokens+now.Sub(l.filled).Seconds()*l.rate), now
	if l.tokens < min(n, l.rate) {
		l.limited.Add(1)
		return false
	}
	l.tokens -= n
	return true
}

// find returns the records of a name from the cache, or else from the link. It
// returns none, and no error, if the link stays silent for wait.
func (l *link) find(name dnssd.Name, t dnssd.RecordType, wait time.Duration) ([]dnssd.Record, error) {
	if records := l.Cached(name, t); len(records) > 0 {
		return records, nil
	}
	f, err := l.join(question{name.Canonical(), t}, wait)
	if err != nil {
		return nil, err
	}
	<-f.done
	l.mu.Lock()
	l.waiting--
	l.mu.Unlock()
	return f.records, f.err
}

// join returns the flight for q, which it starts if there is none.
func (l *link) join(q question, wait time.Duration) (*flight, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f := l.flights[q]
	switch {
	case l.ctx.Err() != nil:
		return nil, net.ErrClosed
	case l.waiting == maxWaiting:
		l.limited.Add(1)
		return nil, errLimited
	case f != nil:
	case !l.take(1):
		return nil, errLimited
	default:
		f = &flight{done: make(chan struct{})}
		l.flights[q] = f
		l.wg.Go(func() {
			f.records, f.err = l.lookup(q, wait)
			l.mu.Lock()
			delete(l.flights, q)
			l.mu.Unlock()
			close(f.done)
		})
	}
	l.waiting++
	return f, nil
}

// lookup asks the source, and stops it just before a repeat that cannot be paid for.
func (l *link) lookup(q question, wait time.Duration) ([]dnssd.Record, error) {
	l.lookups.Add(1)
	ctx, cancel := context.WithCancelCause(l.ctx)
	defer cancel(nil)
	defer time.AfterFunc(wait, func() { cancel(context.DeadlineExceeded) }).Stop()
	for _, repeat := range []time.Duration{time.Second, 3 * time.Second} {
		defer time.AfterFunc(repeat-50*time.Millisecond, func() {
			l.mu.Lock()
			defer l.mu.Unlock()
			if !l.take(1) {
				cancel(errLimited)
			}
		}).Stop()
	}
	records, err := l.Lookup(ctx, q.name, q.typ)
	if err != nil && ctx.Err() != nil {
		if err = context.Cause(ctx); errors.Is(err, context.DeadlineExceeded) {
			return nil, nil
		}
	}
	return records, err
}

// keepBrowsing makes sure that the source browses for list, which has instances. While
// the cache has one of them no lookup is made, so one whose answer was lost or has
// expired would otherwise stay missing.
func (l *link) keepBrowsing(list dnssd.Name) {
	browser, isBrowser := l.Source.(dnssd.Browser)
	q, isList := queryFor(list)
	if !isBrowser || !isList {
		return
	}
	list = list.Canonical()
	l.mu.Lock()
	defer l.mu.Unlock()
	if idle := l.browses[list]; idle != nil {
		idle.Reset(browseIdle)
		return
	}
	if l.ctx.Err() != nil || len(l.browses) == maxBrowses || !l.take(browseCost) {
		return
	}
	ctx, cancel := context.WithCancel(l.ctx)
	l.browses[list] = time.AfterFunc(browseIdle, cancel)
	l.wg.Go(func() {
		defer cancel()
		// Only its effect on the cache is wanted. If it fails, so do lookups.
		browser.Browse(ctx, q)(func(dnssd.Event, error) bool { return true })
		l.mu.Lock()
		defer l.mu.Unlock()
		l.browses[list].Stop()
		delete(l.browses, list)
	})
}

// queryFor returns the browse for a name that lists instances in "local".
func queryFor(list dnssd.Name) (q dnssd.Query, ok bool) {
	labels := list.Canonical().Labels()
	if len(labels) == 5 && labels[1] == "_sub" {
		q.Subtypes, q.SubtypesOnly, labels = labels[:1], true, labels[2:]
	}
	if len(labels) != 3 || !list.Within(local) {
		return q, false
	}
	t, err := dnssd.ParseType(labels[0] + "." + labels[1])
	q.Types = []dnssd.Type{t}
	return q, err == nil
}
