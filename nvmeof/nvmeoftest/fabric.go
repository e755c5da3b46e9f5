package nvmeoftest

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
)

// A Fabric is a set of machines and the links between them. A link is a LAN. It exists
// once a machine names it, and each machine's interface on it has that name.
//
// The zero value is an empty fabric. A Fabric and its machines are safe for concurrent use.
type Fabric struct {
	mu           sync.Mutex // guards the fabric and all that is on it
	changed      wait.Signal
	machines     []*Machine
	holders      map[place][]*Machine // in the order in which they got the address
	routed       []string
	partitions   []*partition
	blocked      map[netip.Addr]bool
	flows        map[*flow]struct{}
	dials        []netip.AddrPort
	publications []*publication
}

// A place is an address on a link.
type place struct {
	link string
	addr netip.Addr
}

type partition struct {
	link string
	side []*Machine
}

// AddRouter joins links with a router, which is the default route of the machines on
// them. Without one, a machine reaches only its own subnets. All routers are joined,
// and none passes on multicast.
func (f *Fabric) AddRouter(links ...string) {
	f.change(nil, func() { f.routed = append(f.routed, links...) })
}

// Partition cuts some machines off from the others on a link, or on every link if that
// is "", until heal is called. They still reach each other, and all keep their carriers,
// so only silence tells of it. See [Machine.Browse], [Machine.DialContext] and
// [Machine.SetSubsystems] for what follows.
func (f *Fabric) Partition(link string, side ...*Machine) (heal func()) {
	p := &partition{link, slices.Clone(side)}
	f.change(nil, func() {
		if link != "" && !slices.ContainsFunc(f.machines, func(m *Machine) bool { return m.link(link) != nil }) {
			panic(fmt.Sprintf("nvmeoftest: no machine has a link %q", link))
		}
		f.partitions = append(f.partitions, p)
	})
	return func() { f.change(nil, func() { f.partitions = without(f.partitions, p) }) }
}

// SetBlocked puts a firewall in front of an IP address, or takes it away. The firewall
// resets the connections from and to that address, and does not answer new ones.
// Advertisements pass, so a controller there can be found but not reached.
func (f *Fabric) SetBlocked(addr string, blocked bool) {
	a := parseAddr(addr)
	f.change(nil, func() { f.blocked[a] = blocked })
}

// Stall holds back for d what an IP address sends on the connections that it has now,
// while new ones work, as when TCP has backed off after a loss. The data arrives even if
// its sender has closed the connection by then. A connection that is stalled already,
// and one of the kernel, stays as it is.
func (f *Fabric) Stall(addr string, d time.Duration) {
	a := parseAddr(addr)
	f.do(func() {
		for fl := range f.flows {
			for _, c := range fl.ends {
				if bare(c.local.Addr()) == a && !c.stalled {
					c.stalled = true
					f.after(d, func() { c.stalled = false; fl.deliver() })
				}
			}
		}
	})
}

// Dials returns the destination of every TCP dial so far, whatever became of it. The
// connections of a kernel are not among them.
func (f *Fabric) Dials() (all []netip.AddrPort) {
	f.do(func() { all = slices.Clone(f.dials) })
	return all
}

func (f *Fabric) do(action func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	action()
}

// change makes a change to the network, and draws its consequences. If m is not nil,
// only what m reaches has changed.
func (f *Fabric) change(m *Machine, apply func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.flows == nil {
		f.holders, f.blocked, f.flows = make(map[place][]*Machine), make(map[netip.Addr]bool), make(map[*flow]struct{})
	}
	apply()
	for fl := range f.flows {
		fl.review()
	}
	for _, k := range f.machines {
		k.kernel.reviewAll()
	}
	f.reviewServices(m)
	f.changed.Notify()
}

// A timer runs an action under the fabric's lock. Once it is stopped, it never does.
type timer struct {
	*time.Timer
	due     time.Time
	stopped bool
}

func (f *Fabric) after(d time.Duration, action func()) *timer {
	t := &timer{due: time.Now().Add(d)}
	t.Timer = time.AfterFunc(d, func() {
		f.do(func() {
			if !t.stopped {
				action()
			}
		})
	})
	return t
}

// stop does nothing if t is nil.
func (t *timer) stop() {
	if t != nil {
		t.stopped = true
		t.Stop()
	}
}

// await releases the lock until a or b is ready, or the deadline, if any, has passed.
func (f *Fabric) await(a, b <-chan struct{}, deadline time.Time) {
	f.mu.Unlock()
	defer f.mu.Lock()
	select {
	case <-a:
	case <-b:
	case <-wait.Until(deadline):
	}
}

// passes reports whether a packet that leaves a on one link arrives at b on another,
// or the same.
func (f *Fabric) passes(a *Machine, out string, b *Machine, in string) bool {
	return a.isUp(out) && b.isUp(in) && (a == b || out != loopback) && !slices.ContainsFunc(f.partitions, func(p *partition) bool {
		return (p.link == "" || p.link == out || p.link == in) && slices.Contains(p.side, a) != slices.Contains(p.side, b)
	})
}

func parseAddr(s string) netip.Addr {
	a, err := netip.ParseAddr(s)
	if err != nil {
		panic("nvmeoftest: " + err.Error())
	}
	return bare(a)
}

func bare(a netip.Addr) netip.Addr { return a.WithZone("").Unmap() }

func without[T comparable](all []T, v T) []T {
	return slices.DeleteFunc(all, func(w T) bool { return w == v })
}
