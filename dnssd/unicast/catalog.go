package unicast

import (
	"container/heap"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// A catalog indexes the publications of a client, so that the work for one does not
// grow with their number. Their plans, states and due times change only through it.
// Its keys are canonical.
type catalog struct {
	planned   map[dnssd.Name]*publication // by the instance name of its plan
	written   map[dnssd.Name]*publication // by that of its state
	hosts     map[dnssd.Name]*host
	followers int // plans that have this machine's addresses

	due      dueQueue
	rechecks []*publication // whose hosts may need other addresses
}

// A host is what the publications with one host name share.
type host struct {
	users   map[*publication]struct{} // whose plans name it
	sources map[string]source         // of their addresses, by plan.source
	holders map[*publication]struct{} // whose states have records at it
	addrs   []netip.Addr              // as the holders have them
}

// A source stands for the plans that give a host the same addresses.
type source struct {
	plan  *plan
	count int
}

func newCatalog() catalog {
	return catalog{
		planned: make(map[dnssd.Name]*publication),
		written: make(map[dnssd.Name]*publication),
		hosts:   make(map[dnssd.Name]*host),
	}
}

// editHost calls edit for the host of a plan, and keeps that host only if it is in use.
func (c *catalog) editHost(of *plan, edit func(*host)) {
	name := of.service.Host.Canonical()
	h := c.hosts[name]
	if h == nil {
		h = &host{users: make(map[*publication]struct{}), sources: make(map[string]source), holders: make(map[*publication]struct{})}
		c.hosts[name] = h
	}
	if edit(h); len(h.users)+len(h.holders) == 0 {
		delete(c.hosts, name)
	}
}

// setPlan gives p a plan, or none.
func (c *catalog) setPlan(p *publication, next *plan) {
	old := p.plan.Swap(next)
	if old != nil {
		delete(c.planned, old.name.Canonical())
	}
	// The new plan counts first, so that a source that stays is not seen to change.
	if next != nil {
		c.planned[next.name.Canonical()] = p
		c.editHost(next, func(h *host) {
			h.users[p] = struct{}{}
			c.count(h, next, +1)
		})
	}
	if old != nil {
		c.editHost(old, func(h *host) {
			if next == nil || !next.service.Host.Equal(old.service.Host) {
				delete(h.users, p)
			}
			c.count(h, old, -1)
		})
	}
}

// count adds a plan to the sources of h, or takes one away. A source that comes or
// goes may change the addresses of all the users.
func (c *catalog) count(h *host, of *plan, delta int) {
	if of.follows() {
		c.followers += delta
	}
	before := h.sources[of.source].count
	if h.sources[of.source] = (source{of, before + delta}); before+delta == 0 {
		delete(h.sources, of.source)
	}
	if before == 0 || before+delta == 0 {
		for p := range h.users {
			c.recheck(p)
		}
	}
}

// setState records what p has on the server, which may be nothing.
func (c *catalog) setState(p *publication, state *written) {
	if old := p.state; old != nil {
		delete(c.written, old.plan.name.Canonical())
		c.editHost(old.plan, func(h *host) { delete(h.holders, p) })
	}
	if p.state = state; state == nil {
		return
	}
	c.written[state.plan.name.Canonical()] = p
	c.editHost(state.plan, func(h *host) {
		if !slices.Equal(h.addrs, state.addrs) {
			h.addrs = state.addrs
			for other := range h.holders {
				other.state.addrs, other.addrs = h.addrs, h.addrs
			}
		}
		if !state.foreignHost {
			h.holders[p] = struct{}{}
		}
	})
}

// holdsHost reports whether some publication has records at the host of a plan.
func (c *catalog) holdsHost(of *plan) bool {
	h := c.hosts[of.service.Host.Canonical()]
	return h != nil && len(h.holders) > 0
}

// sharing returns a plan for each source of addresses that the host of next has from
// publications other than p.
func (c *catalog) sharing(p *publication, next *plan) (plans []*plan) {
	h := c.hosts[next.service.Host.Canonical()]
	if h == nil {
		return nil
	}
	_, uses := h.users[p]
	for key, s := range h.sources {
		if !uses || s.count > 1 || key != p.plan.Load().source {
			plans = append(plans, s.plan)
		}
	}
	return plans
}

// recheck queues p for a look at the addresses of its host.
func (c *catalog) recheck(p *publication) {
	if !p.rechecking {
		p.rechecking, c.rechecks = true, append(c.rechecks, p)
	}
}

// setDue sets the time of the next write of p. Zero means none.
func (c *catalog) setDue(p *publication, due time.Time) {
	if !p.due.IsZero() {
		heap.Remove(&c.due, p.index)
	}
	if p.due = due; !due.IsZero() {
		heap.Push(&c.due, p)
	}
}

// overdue returns a publication that is due by now, or nil.
func (c *catalog) overdue(now time.Time) *publication {
	if len(c.due) == 0 || c.due[0].due.After(now) {
		return nil
	}
	return c.due[0]
}

// A dueQueue is a [heap.Interface] with the publication that is due first on top.
type dueQueue []*publication

func (q *dueQueue) Len() int           { return len(*q) }
func (q *dueQueue) Less(i, j int) bool { return (*q)[i].due.Before((*q)[j].due) }

func (q *dueQueue) Swap(i, j int) {
	s := *q
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i, j
}

func (q *dueQueue) Push(x any) {
	p := x.(*publication)
	p.index, *q = len(*q), append(*q, p)
}

func (q *dueQueue) Pop() any {
	last := len(*q) - 1
	p := (*q)[last]
	*q = slices.Delete(*q, last, last+1)
	return p
}
