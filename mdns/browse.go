package mdns

import (
	"context"
	"fmt"
	"iter"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/feed"
	"github.com/nvmfkit/nvmfkit/mdns/internal/engine"
)

// Browse implements [dnssd.Browser]. The browse starts when the loop does, with
// what is cached.
//
// A service is removed one second after its goodbye, when its records expire
// (two minutes after it falls silent, with the usual TTLs), or at once when its
// link goes down. One without a TXT record is reported after 1.5 s.
func (n *Node) Browse(ctx context.Context, q dnssd.Query) iter.Seq2[dnssd.Event, error] {
	return func(yield func(dnssd.Event, error) bool) {
		if ctx.Err() != nil {
			return
		}
		changes := feed.New[engine.ID](dnssd.Service.Equal)
		var b *engine.Browse
		err := n.do(func(now engine.Time) (err error) {
			if err = n.links.check(q.Links); err == nil {
				b, err = n.engine.Browse(now, q, changes)
			}
			if err == nil {
				n.feeds[changes] = struct{}{}
			}
			return err
		})
		if err != nil {
			yield(dnssd.Event{}, fmt.Errorf("mdns: %w", err))
			return
		}
		defer func() {
			now := n.lock()
			defer n.unlock(now)
			if delete(n.feeds, changes); !n.stopped {
				b.Stop(now)
			}
		}()
		for c, err := range changes.All(ctx) {
			if !yield(dnssd.Event{Kind: c.Kind, Link: c.Key.Link, Service: c.Value.Clone()}, err) {
				return
			}
		}
	}
}

// Reconfirm implements [dnssd.Reconfirmer]. If the service, which is being
// browsed, does not answer within ten seconds, it is removed.
func (n *Node) Reconfirm(ev dnssd.Event) {
	name, err := ev.Service.Name()
	if err != nil {
		return
	}
	_ = n.do(func(now engine.Time) error {
		n.engine.Reconfirm(now, engine.ID{Link: ev.Link, Name: name.Canonical()})
		return nil
	})
}
