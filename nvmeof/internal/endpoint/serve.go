package endpoint

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// Serving knows which of a controller's listeners still work. The zero value has none.
type Serving struct {
	mu      sync.Mutex
	live    []netip.Addr // one for each listener; zero for a wildcard
	err     error        // why the others have failed
	changed wait.Signal
}

// Serve runs server on each listener in wg, and reports one that ends before ctx does.
func (s *Serving) Serve(ctx context.Context, wg *sync.WaitGroup, server *nvmetcp.Server, listeners []net.Listener, report func(error)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range listeners {
		addr := bare(AddrOf(l).Addr())
		s.live = append(s.live, addr)
		wg.Go(func() {
			cause := server.Serve(l)
			if ctx.Err() != nil {
				return
			}
			err := fmt.Errorf("no longer listening on %v: %w", l.Addr(), cause)
			if errors.Is(cause, net.ErrClosed) { // To a watcher, that would mean the controller's end.
				err = fmt.Errorf("no longer listening on %v: the listener was closed", l.Addr())
			}
			s.mu.Lock()
			i := slices.Index(s.live, addr)
			s.live, s.err = slices.Delete(s.live, i, i+1), errors.Join(s.err, err)
			s.changed.Notify()
			s.mu.Unlock()
			report(err)
		})
	}
}

// Health returns why listeners have failed, or nil.
func (s *Serving) Health() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

// Unadvertise takes the addresses of listeners that fail out of c.Addrs, and withdraws
// the advertisement of c when no listener or address is left. It returns then, or when
// ctx ends.
func (s *Serving) Unadvertise(ctx context.Context, ad *nvmeof.Advertisement, c nvmeof.Controller) {
	for ctx.Err() == nil {
		s.mu.Lock()
		live, failed, changed := slices.Clone(s.live), s.err != nil, s.changed.Changed()
		s.mu.Unlock()
		if failed {
			next := c.Clone()
			if !slices.Contains(live, netip.Addr{}) {
				next.Addrs = slices.DeleteFunc(next.Addrs, func(a netip.Addr) bool { return !slices.Contains(live, bare(a)) })
			}
			if len(live) == 0 || len(next.Addrs) == 0 && len(c.Addrs) > 0 {
				_ = ad.Withdraw() // A publisher logs what it cannot remove.
				return
			}
			_ = ad.Update(ctx, next) // The advertisement goes on trying, and reports.
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

func bare(a netip.Addr) netip.Addr { return a.WithZone("").Unmap() }
