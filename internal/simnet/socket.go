package simnet

import (
	"errors"
	"net/netip"
	"slices"
	"sync"

	"github.com/nvmfkit/nvmfkit/internal/medium"
	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

// A socket is a [medium.Medium] on a host. The network's lock guards it.
type socket struct {
	host      *Host
	exclusive bool
	joined    map[membership]bool
	queue     []event
	wake      chan struct{}
	reader    sync.WaitGroup
}

type membership struct {
	link   int
	family medium.Family
}

// An event is a new state of the links or, if that is nil, a packet.
type event struct {
	links  []netmon.Link
	packet medium.Packet
}

func (h *Host) open() medium.Medium {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	s := &socket{host: h, exclusive: len(h.sockets) == 0, joined: make(map[membership]bool), wake: make(chan struct{}, 1)}
	h.sockets = append(h.sockets, s)
	return s
}

func (s *socket) locked(f func()) {
	s.host.net.mu.Lock()
	defer s.host.net.mu.Unlock()
	f()
}

func (s *socket) post(ev event) {
	s.queue = append(s.queue, ev)
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func (s *socket) Start(h medium.Handler) error {
	var links []netmon.Link
	s.locked(func() { links, s.queue = s.host.links(), nil })
	h.Links(links)
	receive := h.Receiver()
	s.reader.Go(func() {
		for range s.wake {
			var events []event
			s.locked(func() { events, s.queue = s.queue, nil })
			for _, ev := range events {
				if ev.links != nil {
					h.Links(ev.links)
				} else {
					receive(ev.packet)
				}
			}
		}
	})
	return nil
}

func (s *socket) Exclusive() bool { return s.exclusive }

func (s *socket) Join(l netmon.Link, f medium.Family) (err error) {
	s.locked(func() {
		err = s.host.joinErrs[f]
		s.joined[membership{l.Index, f}] = err == nil
	})
	return err
}

func (s *socket) Leave(l netmon.Link, f medium.Family) {
	s.locked(func() { delete(s.joined, membership{l.Index, f}) })
}

func (s *socket) Send(p medium.Packet) error {
	err := errors.New("network is down")
	s.locked(func() {
		i := slices.IndexFunc(s.host.ports, func(port *port) bool { return port.Index == p.Link && port.Up })
		if i < 0 {
			return
		}
		port := s.host.ports[i]
		for _, a := range port.Addrs {
			if !p.Src.Addr().IsValid() && a.Addr().Is4() == p.Dst.Addr().Is4() {
				p.Src = netip.AddrPortFrom(a.Addr(), medium.Port)
			}
		}
		port.lan.deliver(p)
		err = nil
	})
	return err
}

func (s *socket) Close() error {
	s.locked(func() {
		s.host.sockets = slices.DeleteFunc(s.host.sockets, func(o *socket) bool { return o == s })
		close(s.wake)
	})
	s.reader.Wait()
	return nil
}
