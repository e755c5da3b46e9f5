// Package netmon reports the state of the machine's network interfaces, and
// changes to it: at once through netlink on Linux, and by polling elsewhere.
package netmon

import (
	"net/netip"
	"slices"
	"time"
)

// pollInterval is how often the state is read where nothing tells of changes,
// and after reading it has failed.
const pollInterval = time.Second

// A Link is the state of one interface.
type Link struct {
	Index     int
	Name      string
	MTU       int
	Up        bool // it is enabled and has a carrier
	Multicast bool
	Loopback  bool

	// Epoch changes with each change of carrier, where the system counts them,
	// so that a flap between two snapshots shows.
	Epoch uint32

	// Addrs are the usable addresses, with their prefix lengths and no zones.
	Addrs []netip.Prefix
}

// Equal reports whether l and m are the same state.
func (l Link) Equal(m Link) bool {
	return l.Index == m.Index && l.Name == m.Name && l.MTU == m.MTU && l.Up == m.Up &&
		l.Multicast == m.Multicast && l.Loopback == m.Loopback && l.Epoch == m.Epoch &&
		slices.Equal(l.Addrs, m.Addrs)
}

// A monitor follows the interfaces.
type monitor struct {
	source *source
	stop   chan struct{}
	done   chan struct{}
}

// Watch calls f with the state of all interfaces before it returns, and again,
// from one other goroutine, after each change. f must not modify the state. Stop
// waits for the last call of f, and must be called only once.
func Watch(f func([]Link)) (stop func(), _ error) {
	src, err := newSource() // first, so that no change is missed
	if err != nil {
		return nil, err
	}
	links, err := Links()
	if err != nil {
		src.close()
		return nil, err
	}
	f(links)
	m := &monitor{src, make(chan struct{}), make(chan struct{})}
	go m.run(links, f)
	return m.close, nil
}

func (m *monitor) run(last []Link, f func([]Link)) {
	defer close(m.done)
	for failed := false; ; {
		if failed || !m.source.wait() {
			select {
			case <-m.stop:
				return
			case <-time.After(pollInterval):
			}
		}
		links, err := Links()
		if failed = err != nil; !failed && !slices.EqualFunc(links, last, Link.Equal) {
			last = links
			f(links)
		}
	}
}

func (m *monitor) close() {
	close(m.stop)
	m.source.close()
	<-m.done
}
