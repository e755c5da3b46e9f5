package ddc

import (
	"context"
	"errors"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// straggle is how long a command is taken to outlive its connection at a CDC.
const straggle = 30 * time.Second

// remove de-registers entries through acct.
func (d *DDC) remove(ctx context.Context, acct *account, client *nvmetcp.Client, entries []fabrics.Entry) error {
	if len(entries) == 0 {
		return nil
	}
	err := d.removeKnown(ctx, client, entries)
	if d.cfg.Advertise.Registration == nvmeof.Push {
		d.undo(acct, entries) // after an error too, since some may have gone
		if err != nil && !isRefusal(err) {
			time.AfterFunc(straggle, func() { d.undo(acct, entries) })
		}
	}
	return err
}

// removeKnown de-registers those of entries that the CDC has. It may refuse a whole
// command for one that it never had from us, so those are found by halving.
func (d *DDC) removeKnown(ctx context.Context, client *nvmetcp.Client, entries []fabrics.Entry) error {
	switch err := register(ctx, client, nvmetcp.Deregister, entries); {
	case !errors.Is(err, fabrics.ErrInvalid):
		return err
	case len(entries) == 1:
		d.cfg.Logger.Debug("de-registration refused", "cdc", client.RemoteAddr(), "nqn", entries[0].NQN, "err", err)
		return nil
	}
	half := len(entries) / 2
	if err := d.removeKnown(ctx, client, entries[:half]); err != nil {
		return err
	}
	return d.removeKnown(ctx, client, entries[half:])
}

// undo has acct and its twins register again if they have come to want some of the
// entries that were being removed.
func (d *DDC) undo(acct *account, removed []fabrics.Entry) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, a := range append(d.twins(acct), acct) {
		want := d.catalog.registrable(d.forCDC(a.links))
		if !d.withdrawn && len(without(removed, want)) < len(removed) {
			a.undone++
			d.notify()
		}
	}
}
