package dnssd

import (
	"context"
	"errors"
	"iter"
	"net"
	"slices"
	"sync"
)

// MultiBrowser returns a browser that reports what each of browsers finds, such
// as multicast DNS and a DNS server together. It is also a [Reconfirmer].
//
// A service that is found by two of them is reported twice, under two values of
// [Event.ID], so they must differ in their domains or in their links. A browse
// passes on the errors of each, and ends when all of them have ended.
func MultiBrowser(browsers ...Browser) Browser { return multiBrowser(slices.Clone(browsers)) }

type multiBrowser []Browser

func (m multiBrowser) Browse(ctx context.Context, q Query) iter.Seq2[Event, error] {
	if _, err := q.Names(Name{}); err != nil {
		return func(yield func(Event, error) bool) { yield(Event{}, err) }
	}
	return merge(ctx, m, func(ctx context.Context, b Browser) iter.Seq2[Event, error] { return b.Browse(ctx, q) })
}

func (m multiBrowser) Reconfirm(ev Event) {
	for _, b := range m {
		if r, ok := b.(Reconfirmer); ok {
			r.Reconfirm(ev)
		}
	}
}

// MultiPublisher returns a publisher that publishes each service with all of
// publishers, in order. If one refuses a service or an update, those before it
// are put back as they were.
//
// Each publisher wins names of its own. [Publication.Watch] yields the service
// as each holds it, and [Service.Domain] tells them apart.
func MultiPublisher(publishers ...Publisher) Publisher {
	return multiPublisher(slices.Clone(publishers))
}

type multiPublisher []Publisher

func (m multiPublisher) Publish(ctx context.Context, s Service) (Publication, error) {
	if err := s.Validate(); err != nil {
		return nil, err
	}
	all := &multiPublication{service: s.Clone()}
	for _, publisher := range m {
		p, err := publisher.Publish(ctx, s)
		if err != nil {
			return nil, errors.Join(err, all.Close())
		}
		all.parts = append(all.parts, p)
	}
	return all, nil
}

type multiPublication struct {
	parts []Publication

	mu      sync.Mutex // held throughout an update, so that the parts agree
	service Service
}

func (m *multiPublication) Update(ctx context.Context, s Service) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for i, p := range m.parts {
		err := p.Update(ctx, s)
		if err == nil {
			continue
		}
		// The end of ctx may be the very reason to go back.
		for _, p := range m.parts[:i] {
			err = errors.Join(err, p.Update(context.WithoutCancel(ctx), m.service))
		}
		return err
	}
	m.service = s.Clone()
	return nil
}

func (m *multiPublication) Watch(ctx context.Context) iter.Seq2[Service, error] {
	return merge(ctx, m.parts, func(ctx context.Context, p Publication) iter.Seq2[Service, error] { return p.Watch(ctx) })
}

func (m *multiPublication) Close() error {
	var err error
	for _, p := range m.parts {
		err = errors.Join(err, p.Close())
	}
	return err
}

// merge yields from the sequences of all sources as their values come. Each
// waits for the reader, and so does its own coalescing. Since net.ErrClosed
// marks an end, it is held back until all have ended.
func merge[S, V any](ctx context.Context, sources []S, open func(context.Context, S) iter.Seq2[V, error]) iter.Seq2[V, error] {
	type item struct {
		value V
		err   error
	}
	return func(yield func(V, error) bool) {
		var wg sync.WaitGroup
		defer wg.Wait()
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()

		items, ended := make(chan item), make(chan struct{}, len(sources))
		for _, source := range sources {
			wg.Go(func() {
				defer func() { ended <- struct{}{} }()
				for v, err := range open(ctx, source) {
					select {
					case items <- item{v, err}:
					case <-ctx.Done():
						return
					}
				}
			})
		}
		var closed item
		for running := len(sources); running > 0; {
			select {
			case <-ended:
				running--
			case it := <-items:
				if errors.Is(it.err, net.ErrClosed) {
					closed = it
				} else if ctx.Err() != nil || !yield(it.value, it.err) {
					return
				}
			}
		}
		if closed.err != nil && ctx.Err() == nil {
			yield(closed.value, closed.err)
		}
	}
}
