package nvmeoftest

import (
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/medium"
	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/internal/wait"
)

// A socket is port 5353 of a machine, for a node of package mdns.
type socket struct {
	machine   *Machine
	exclusive bool
	joined    map[group]bool
	queue     []medium.Packet
	closed    bool
	changed   wait.Signal
	reader    sync.WaitGroup
	unwatch   func()
}

type group struct {
	link   int
	family medium.Family
}

func (m *Machine) openSocket() medium.Medium {
	s := &socket{machine: m, joined: make(map[group]bool), unwatch: func() {}}
	m.fabric.do(func() { s.exclusive, m.sockets = len(m.sockets) == 0, append(m.sockets, s) })
	return s
}

func (s *socket) Exclusive() bool { return s.exclusive }

func (s *socket) Start(h medium.Handler) (err error) {
	s.unwatch, err = s.machine.kernel.WatchLinks(h.Links)
	receive := h.Receiver()
	s.reader.Go(func() {
		for packets := s.take(); packets != nil; packets = s.take() {
			for _, p := range packets {
				receive(p)
			}
		}
	})
	return err
}

// take waits for packets, and returns nil once s is closed.
func (s *socket) take() (packets []medium.Packet) {
	f := s.machine.fabric
	f.do(func() {
		for s.queue == nil && !s.closed {
			f.await(s.changed.Changed(), nil, time.Time{})
		}
		packets, s.queue = s.queue, nil
	})
	return packets
}

func (s *socket) Join(l netmon.Link, f medium.Family) error {
	s.machine.fabric.do(func() { s.joined[group{l.Index, f}] = true })
	return nil
}

func (s *socket) Leave(l netmon.Link, f medium.Family) {
	s.machine.fabric.do(func() { delete(s.joined, group{l.Index, f}) })
}

func (s *socket) Send(p medium.Packet) error {
	from, f, dst := s.machine, s.machine.fabric, p.Dst.Addr()
	f.mu.Lock()
	defer f.mu.Unlock()
	i := slices.IndexFunc(from.links, func(l netmon.Link) bool { return l.Index == p.Link && l.Up })
	if i < 0 {
		return syscall.ENETDOWN
	}
	link := from.links[i].Name
	for _, a := range addrsOf(from.links[i]) {
		if !p.Src.Addr().IsValid() && a.Is4() == dst.Is4() {
			p.Src = netip.AddrPortFrom(a, medium.Port)
		}
	}
	p.Data = slices.Clone(p.Data)
	for _, to := range f.machines {
		if !f.passes(from, link, to, link) {
			continue
		}
		l := to.link(link)
		p.Link = l.Index
		for i, r := range to.sockets {
			// Only one socket of a machine gets a unicast packet.
			if dst.IsMulticast() && r.joined[group{l.Index, medium.FamilyOf(dst)}] || i == len(to.sockets)-1 && slices.Contains(addrsOf(*l), dst) {
				r.queue = append(r.queue, p)
				r.changed.Notify()
			}
		}
	}
	return nil
}

func (s *socket) Close() error {
	s.unwatch()
	m := s.machine
	m.fabric.do(func() {
		s.closed, s.queue, m.sockets = true, nil, without(m.sockets, s)
		s.changed.Notify()
	})
	s.reader.Wait()
	return nil
}
