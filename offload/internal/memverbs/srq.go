package memverbs

import (
	"errors"
	"net"
	"sync"
	"syscall"

	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// A fifo is a queue of fixed size.
type fifo[T any] struct {
	items   []T
	head, n int
}

func (f *fifo[T]) push(v T) bool {
	if f.n == len(f.items) {
		return false
	}
	f.items[(f.head+f.n)%len(f.items)] = v
	f.n++
	return true
}

func (f *fifo[T]) front() *T { return &f.items[f.head] }

func (f *fifo[T]) pop() T {
	v := *f.front()
	f.head = (f.head + 1) % len(f.items)
	f.n--
	return v
}

type srq struct {
	dev         *device
	receives    fifo[verbs.RecvWR]
	completions fifo[verbs.Completion]
	overrun     bool
	blocked     []*qp // peers whose next message needs a receive buffer
	armed       bool
	event       chan struct{}
	down        chan struct{}
	once        sync.Once
}

func (d *device) CreateSRQ(attr verbs.SRQAttr) (verbs.SRQ, error) {
	s := &srq{dev: d, event: make(chan struct{}, 1), down: make(chan struct{})}
	s.receives.items = make([]verbs.RecvWR, attr.Receives)
	s.completions.items = make([]verbs.Completion, attr.Completions)
	return s, nil
}

func (s *srq) PostRecv(wrs []verbs.RecvWR) error {
	s.dev.net.mu.Lock()
	defer s.dev.net.mu.Unlock()
	for _, wr := range wrs {
		if !s.receives.push(wr) {
			return syscall.ENOMEM
		}
	}
	for len(s.blocked) > 0 && s.receives.n > 0 {
		q := s.blocked[0]
		s.blocked = s.blocked[1:]
		q.blocked = false
		q.run()
	}
	return nil
}

func (s *srq) complete(wc verbs.Completion) {
	if !s.completions.push(wc) {
		s.overrun = true
	}
	if s.armed {
		s.armed = false
		select {
		case s.event <- struct{}{}:
		default:
		}
	}
}

func (s *srq) Poll(wc []verbs.Completion) (int, error) {
	s.dev.net.mu.Lock()
	defer s.dev.net.mu.Unlock()
	if s.overrun {
		return 0, errors.New("completion queue overrun")
	}
	n := min(len(wc), s.completions.n)
	for i := range n {
		wc[i] = s.completions.pop()
	}
	return n, nil
}

func (s *srq) Arm() error {
	s.dev.net.mu.Lock()
	defer s.dev.net.mu.Unlock()
	s.armed = true
	return nil
}

func (s *srq) Wait() error {
	select {
	case <-s.event:
		return nil
	case <-s.down:
		return net.ErrClosed
	}
}

func (s *srq) Shutdown()  { s.once.Do(func() { close(s.down) }) }
func (*srq) Close() error { return nil }
