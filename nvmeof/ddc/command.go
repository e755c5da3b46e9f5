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

// add registers entries through acct.
func (d *DDC) add(ctx context.Context, acct *account, client *nvmetcp.Client, entries []fabrics.Entry) error {
	if len(entries) == 0 {
		return nil
	}
	err := client.Register(ctx, nvmetcp.Registration{Task: nvmetcp.Register, Entries: entries})
	d.ifUnanswered(err, func() { d.undoAdd(acct, entries) })
	return err
}

// remove de-registers entries through acct.
func (d *DDC) remove(ctx context.Context, acct *account, client *nvmetcp.Client, entries []fabrics.Entry) error {
	if len(entries) == 0 {
		return nil
	}
	err := d.removeKnown(ctx, client, entries)
	d.undoRemove(acct, entries) // after an error too, since some may have gone
	d.ifUnanswered(err, func() { d.undoRemove(acct, entries) })
	return err
}

// removeKnown de-registers those of entries that the CDC has. It may refuse a whole
// command for one that it never had from us, so those are found by halving.
func (d *DDC) removeKnown(ctx context.Context, client *nvmetcp.Client, entries []fabrics.Entry) error {
	switch err := client.Register(ctx, nvmetcp.Registration{Task: nvmetcp.Deregister, Entries: entries}); {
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

// ifUnanswered calls undo once the CDC can no longer act on a command, if err leaves
// open that it will.
func (d *DDC) ifUnanswered(err error, undo func()) {
	if err == nil || isRefusal(err) {
		return
	}
	time.AfterFunc(straggle, func() {
		if d.ctx.Err() == nil {
			undo()
		}
	})
}

// undoAdd has acct and its twins push again if some of the entries that were being
// added have changed or gone since.
func (d *DDC) undoAdd(acct *account, added []fabrics.Entry) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.withdrawn {
		added = lacking(added, d.catalog.registrable(d.forCDC(d.mayBeOn(acct))))
	}
	if len(added) == 0 {
		return
	}
	for _, a := range append(d.twins(acct), acct) {
		a.strays, a.undone = with(a.strays, added), a.undone+1
	}
	d.notify()
}

// undoRemove gives acct and its twins their entries again if they have come to want
// some of those that were being removed.
func (d *DDC) undoRemove(acct *account, removed []fabrics.Entry) {
	var wanted bool
	d.mu.Lock()
	for _, a := range append(d.twins(acct), acct) {
		if !d.withdrawn && len(without(removed, d.catalog.registrable(d.forCDC(a.links)))) < len(removed) {
			a.undone, wanted = a.undone+1, true
		}
	}
	if wanted {
		d.notify()
	}
	d.mu.Unlock()
	if wanted && d.cfg.Advertise.Registration == nvmeof.Pull {
		d.server.Refresh()
	}
}
