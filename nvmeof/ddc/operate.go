package ddc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// Health returns nil if the DDC is ready: all its listeners work,
// [nvmeof.Advertisement.Health] finds no fault, and no CDC has a [Status.Err].
// Otherwise it says why not. After Close the error wraps [net.ErrClosed]. It does not
// wait for a CDC to be discovered or up to date; see [DDC.CDCs] for that. Nor does it
// count the warnings of [DDC.Watch], such as for a misspelt link in [Export.Links].
//
// A listener that fails is not opened again. Unless the DDC is External, its address leaves
// the advertisement if Controller.Addrs has it, and if the last listener fails, the DDC
// withdraws the advertisement. What it has registered stays.
func (d *DDC) Health() error {
	if d.ctx.Err() != nil {
		return fmt.Errorf("ddc: %w", net.ErrClosed)
	}
	errs := []error{d.serving.Health(), d.ad.Health()}
	for _, s := range d.CDCs() {
		if s.Err != nil {
			errs = append(errs, fmt.Errorf("not up to date at the CDC %q: %w", s.CDC.Instance, s.Err))
		}
	}
	if err := errors.Join(errs...); err != nil {
		return fmt.Errorf("ddc: %w", err)
	}
	return nil
}

// SetLinks replaces Advertise.Links, as [nvmeof.Advertisement.SetLinks] does, and
// disconnects from the CDCs that were discovered on the links that are removed. What is
// registered there stays, as after Close. The listeners and each [Export.Links] are not
// affected.
func (d *DDC) SetLinks(ctx context.Context, links []string) error {
	if err := d.ad.SetLinks(ctx, links); err != nil {
		return fmt.Errorf("ddc: %w", err)
	}
	d.update(func() {
		links := d.ad.Links()
		for _, s := range d.sessions {
			if s.ad.Link != "" && len(links) > 0 && !slices.Contains(links, s.ad.Link) {
				s.leave()
			}
		}
	})
	return nil
}

// SetCDCs replaces [Config.CDCs], and does not wait for the registrations. Nothing changes
// for the CDCs that stay. A CDC that is removed keeps what the DDC registered, as after
// Close. After [fabrics.ErrInvalid], nothing has changed. After [nvmetcp.ErrNoResources],
// the CDCs for which [MaxCDCs] had no room are left out until the next call.
func (d *DDC) SetCDCs(addrs []netip.AddrPort) (err error) {
	d.mu.Lock()
	defer d.unlock()
	if d.ctx.Err() != nil {
		return net.ErrClosed
	}
	if fault := cdcsFault(addrs, d.cfg.Advertise.Registration); fault != "" {
		return fmt.Errorf("ddc: %w configuration: %s", fabrics.ErrInvalid, fault)
	}
	for _, a := range d.cfg.CDCs {
		if s := d.sessions[configured(a).ID()]; s != nil && !slices.Contains(addrs, a) {
			s.leave()
		}
	}
	d.cfg.CDCs = slices.Clone(addrs)
	for _, a := range addrs {
		err = errors.Join(err, d.cdcChangedLocked(configured(a)))
	}
	return err
}

// configured returns the event that stands for one of [Config.CDCs].
func configured(a netip.AddrPort) nvmeof.Event {
	return nvmeof.Event{Kind: dnssd.Added, Controller: nvmeof.Controller{
		Instance: a.String(), Role: fabrics.CDC, Transport: fabrics.TCP, NQN: fabrics.DiscoveryNQN,
		Addrs: []netip.Addr{a.Addr()}, Port: a.Port(),
	}}
}

// leave ends s even if its connection still works. The caller holds DDC.mu.
func (s *session) leave() {
	s.ad.Kind = dnssd.Removed
	s.end(errAgain)
	s.news.Notify()
}
