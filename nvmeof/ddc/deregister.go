package ddc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"time"
)

// Deregister removes the DDC's entries from every CDC that [DDC.Watch] reports, and waits
// for each to acknowledge that. Hosts will disconnect those subsystems, unless another
// controller offers them. The error names each CDC that may still have entries, even one
// that has gone since this DDC discovered it. The DDC finds the stale entries of an earlier
// run only if the CDC shows them to it. A CDC without a unique NQN is known by its link and
// instance name.
//
// From then on the DDC registers nothing, even if the exports change, until [DDC.Register]
// is called. That holds after an error too. Hosts that ask the DDC itself are served as
// before.
func (d *DDC) Deregister(ctx context.Context) (err error) {
	if err := d.setWithdrawn(true); err != nil {
		return err
	}
	result := func(cause error) (over bool) {
		if over, err = d.state.Withdrawal(time.Now(), cause); !d.state.Withdrawn() {
			over, err = true, errors.New("de-register: Register was called meanwhile")
		}
		return over
	}
	if !d.await(ctx, func() bool { return result(nil) }) {
		d.update(func() { result(cmp.Or(ctx.Err(), net.ErrClosed)) })
	}
	if err != nil {
		return fmt.Errorf("ddc: %w", err)
	}
	return nil
}

// Register undoes [DDC.Deregister]: it starts to give the CDCs the exports again,
// and does not wait for them. At any other time it does nothing, since a DDC
// registers by itself. It fails only with [net.ErrClosed].
func (d *DDC) Register() error { return d.setWithdrawn(false) }

func (d *DDC) setWithdrawn(withdrawn bool) error {
	d.mu.Lock()
	defer d.unlock()
	if d.ctx.Err() != nil {
		return net.ErrClosed
	}
	if withdrawn || d.state.Withdrawn() {
		d.state.SetWithdrawn(time.Now(), withdrawn)
		d.publish()
	}
	for _, s := range d.sessions {
		if withdrawn && s.client == nil { // The result of an attempt that began earlier does not count.
			s.end(errAgain)
			s.news.Notify()
		}
	}
	return nil
}
