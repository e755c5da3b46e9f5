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

func (m multiBrowser) Reconfirm(ev Event) {
	for _, b := range m {
		if r, ok := b.(Reconfirmer); ok {
			r.Reconfirm(ev)
		}
	}
}

// Each browser waits for the reader, and so does its own coalescing. Since
// net.ErrClosed marks an end, it is held back until all have ended.
func (m multiBrowser) Browse(ctx context.Context, q Query) iter.Seq2[Event, error] {
	type item struct {
		ev  Event
		err error
	}
	return func(yield func(Event, error) bool) {
		if _, err := q.Names(Name{}); err != nil {
			yield(Event{}, err)
			return
		}
		var wg sync.WaitGroup
		defer wg.Wait()
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()

		items, ended := make(chan item), make(chan struct{}, len(m))
		for _, b := range m {
			wg.Go(func() {
				defer func() { ended <- struct{}{} }()
				for ev, err := range b.Browse(ctx, q) {
					select {
					case items <- item{ev, err}:
					case <-ctx.Done():
						return
					}
				}
			})
		}
		var closed error
		for running := len(m); running > 0; {
			select {
			case <-ended:
				running--
			case it := <-items:
				if errors.Is(it.err, net.ErrClosed) {
					closed = it.err
				} else if ctx.Err() != nil || !yield(it.ev, it.err) {
					return
				}
			}
		}
		if closed != nil && ctx.Err() == nil {
			yield(Event{}, closed)
		}
	}
}
