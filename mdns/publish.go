package mdns

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/mdns/internal/engine"
)

// ErrTooManyServices is wrapped by the error for a service past [Config.MaxServices].
var ErrTooManyServices = errors.New("too many services")

// recheckLinks is how often a Watch looks again at a service that has won its names and
// then lost its links. The engine tells only of new names.
const recheckLinks = 250 * time.Millisecond

// Publish implements [dnssd.Publisher]. It returns at once, while the service
// probes for its names; [dnssd.Wait] waits for them. Services that are published
// one after another share their packets. While none of its links is up, a
// service waits for one, and that is no error.
//
// The Domain of s must be zero or "local", and its Host in that domain. With
// Addrs, the node answers for that host as its proxy. An update may give the
// names that were first asked for or those that were won; either keeps the latter.
//
// A name in Links or UnlistedOn that is not an interface's is [ErrUnknownLink].
// An update may keep one whose interface has gone. UnlistedOn, which often
// follows what was discovered, may also name one that has just gone or that only
// another node uses.
//
// The publication is a [dnssd.HealthReporter] and a [dnssd.Abandoner]. Others forget
// an abandoned service two minutes later, or sooner if they reconfirm it.
func (n *Node) Publish(ctx context.Context, s dnssd.Service) (dnssd.Publication, error) {
	p := &publication{node: n}
	if err := p.Update(ctx, s); err != nil {
		return nil, err
	}
	return p, nil
}

// A publication's fields are guarded by its node's lock.
type publication struct {
	node    *Node
	service *engine.Service // nil before the first Update
	closed  bool
	changed wait.Signal
}

var (
	_ dnssd.Abandoner      = (*publication)(nil)
	_ dnssd.HealthReporter = (*publication)(nil)
)

func (p *publication) Update(ctx context.Context, s dnssd.Service) error {
	n := p.node
	err := n.do(func(now engine.Time) (err error) {
		if err := ctx.Err(); err != nil {
			return err
		} else if p.closed {
			return net.ErrClosed
		}
		if err := p.checkLinks(s); err != nil {
			return err
		}
		if p.service != nil {
			return p.service.Update(now, s)
		}
		if n.engine.Stats().Services >= n.maxServices {
			return fmt.Errorf("%w: the limit is %d; raise Config.MaxServices", ErrTooManyServices, n.maxServices)
		}
		p.service, err = n.engine.Publish(now, s, p.changed.Notify)
		return err
	})
	if err != nil {
		return fmt.Errorf("mdns: %w", err)
	}
	return nil
}

// checkLinks checks the links that s names anew. One that the service had
// already may be unplugged by now.
func (p *publication) checkLinks(s dnssd.Service) error {
	var old dnssd.Service
	if p.service != nil {
		old = p.service.Current()
	}
	if err := p.node.links.check(without(linksOf(s), linksOf(old))); err != nil {
		return err
	}
	return p.node.links.checkKnown(without(s.UnlistedOn, old.UnlistedOn))
}

func without(names, drop []string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return slices.Contains(drop, name) })
}

// linksOf returns the links that s needs: those that it names, and the zones of
// its addresses if it has no others to be published with.
func linksOf(s dnssd.Service) []string {
	links := slices.Clone(s.Links)
	if !slices.ContainsFunc(s.Addrs, func(a netip.Addr) bool { return a.Zone() == "" }) {
		for _, a := range s.Addrs {
			links = append(links, a.Zone())
		}
	}
	return links
}

func (p *publication) Watch(ctx context.Context) iter.Seq2[dnssd.Service, error] {
	return func(yield func(dnssd.Service, error) bool) {
		var last, s dnssd.Service
		for ctx.Err() == nil {
			var changed <-chan struct{}
			var again <-chan time.Time
			err := p.node.do(func(engine.Time) error {
				if p.closed {
					return net.ErrClosed
				}
				if _, answering := p.service.Links(); p.service.Won() && answering > 0 {
					s = p.service.Current()
				} else if p.service.Won() && last.Instance == "" {
					again = time.After(recheckLinks)
				}
				changed = p.changed.Changed()
				return nil
			})
			if err != nil {
				yield(dnssd.Service{}, errClosed)
				return
			}
			if s.Instance != last.Instance || s.Host != last.Host {
				if last = s; !yield(s.Clone(), nil) {
					return
				}
			}
			select {
			case <-changed:
			case <-again:
			case <-p.node.done:
			case <-ctx.Done():
			}
		}
	}
}

func (p *publication) Health() error {
	err := p.node.do(func(engine.Time) error {
		if p.closed {
			return net.ErrClosed
		}
		switch on, answering := p.service.Links(); {
		case on == 0:
			return errors.New("none of the service's links is up and has an address")
		case answering == 0:
			return fmt.Errorf("still probing for the name %q", p.service.Current().Instance)
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("mdns: %w", err)
	}
	return nil
}

func (p *publication) Close() error { return p.end((*engine.Service).Withdraw) }

func (p *publication) Abandon() error { return p.end((*engine.Service).Abandon) }

func (p *publication) end(remove func(*engine.Service, engine.Time)) error {
	// A node that is closed has withdrawn it already.
	_ = p.node.do(func(now engine.Time) error {
		if !p.closed {
			p.closed = true
			remove(p.service, now)
			p.changed.Notify()
		}
		return nil
	})
	return nil
}
