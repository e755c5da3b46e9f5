package ddc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// Deregister removes the DDC's entries from every CDC that [DDC.Watch] reports,
// and waits for each to acknowledge that. Hosts will disconnect those subsystems,
// unless another DDC offers them. The error names each CDC that may still have
// entries, even one that has gone since this DDC met it. What an earlier run
// registered and this one does not export is found only in a log that the CDC shows us.
// A CDC without a unique NQN is known by its link and instance name.
//
// CDCs are offered nothing from then on, whatever becomes of the exports, until
// [DDC.Register] is called. That holds after an error too. Hosts that ask the DDC
// itself are served as before.
func (d *DDC) Deregister(ctx context.Context) error {
	if err := d.setWithdrawn(true); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.ctx, cancel)()
	d.mu.Lock()
	ads := make(map[*session]nvmeof.Event)
	for _, s := range d.sessions {
		if s.ad.Controller.Transport == fabrics.TCP {
			ads[s] = s.ad
		}
	}
	d.mu.Unlock()

	// An empty log is how a pulled DDC de-registers, but only DIM is acknowledged.
	var wg sync.WaitGroup
	results := make(map[*session]error) // guarded by d.mu
	for s, ad := range ads {
		wg.Go(func() {
			err := d.deregister(ctx, s, ad)
			d.mu.Lock()
			defer d.mu.Unlock()
			results[s] = err
		})
	}
	wg.Wait()
	return d.uncleared(results)
}

// uncleared returns one line about the CDCs that may still have entries, or nil.
func (d *DDC) uncleared(results map[*session]error) (all error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	// A CDC has one record of us, whatever the link.
	tried, cleared := make(map[*account]bool), make(map[*account]bool)
	for s, err := range results {
		tried[s.account], cleared[s.account] = true, cleared[s.account] || err == nil
	}
	var errs []error
	for s, err := range results {
		if !cleared[s.account] {
			errs = append(errs, err)
		}
	}
	for _, acct := range d.accounts {
		moved := slices.ContainsFunc(d.twins(acct), func(twin *account) bool {
			return twin.id == acct.id && (tried[twin] || twin.has.withdrawn && twin.met.After(acct.met))
		})
		if !tried[acct] && !acct.has.withdrawn && !moved {
			errs = append(errs, fmt.Errorf("ddc: de-register from %q: it has gone, and may come back with the entries", acct.instance))
		}
	}
	slices.SortFunc(errs, func(a, b error) int { return strings.Compare(a.Error(), b.Error()) })
	for _, err := range errs {
		if all != nil {
			err = fmt.Errorf("%w; %w", all, err)
		}
		all = err
	}
	return all
}

// deregister clears the record at one CDC, on a connection of its own.
func (d *DDC) deregister(ctx context.Context, s *session, ad nvmeof.Event) error {
	client, acct, err := d.dial(ctx, s, ad)
	if err == nil {
		defer client.Close()
		var unswept bool
		if _, unswept, err = d.push(ctx, acct, client, false); err == nil && unswept {
			err = errors.New("what an earlier run or another link registered could not be cleared")
		}
	}
	if err != nil {
		return fmt.Errorf("ddc: de-register from %q: %w", ad.Controller.Instance, err)
	}
	return nil
}

// Register undoes [DDC.Deregister]: it starts to give the CDCs the exports again,
// and does not wait for them. At any other time it does nothing, since a DDC
// registers by itself. It fails only with [net.ErrClosed].
func (d *DDC) Register() error { return d.setWithdrawn(false) }

func (d *DDC) setWithdrawn(withdrawn bool) error {
	d.setting.Lock()
	defer d.setting.Unlock()
	if d.ctx.Err() != nil {
		return net.ErrClosed
	}
	if d.withdrawn != withdrawn {
		d.mu.Lock()
		d.withdrawn = withdrawn
		d.generation++
		d.notify()
		d.mu.Unlock()
		d.server.Refresh()
	}
	return nil
}
