package cdc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// This file has what an operator does for arrays that do not register.

// A PullStore is a [Store] that also keeps the addresses given to [CDC.AddPull]. With any
// other store, they last until the CDC is closed.
type PullStore interface {
	Store

	// LoadPulls returns the addresses that were last put.
	LoadPulls(ctx context.Context) ([]netip.AddrPort, error)

	// PutPulls replaces the addresses, whole or not at all. Once it has returned nil,
	// they must survive a crash. It is not called concurrently.
	PutPulls(ctx context.Context, addrs []netip.AddrPort) error
}

// A PullStatus is the state of a pull that the operator has asked for.
type PullStatus struct {
	Addr netip.AddrPort
	NQN  fabrics.NQN // of the record; empty until the DDC has been read
	Err  error       `json:"-"` // why the last try failed, if it did
}

func checkPull(addr netip.AddrPort) error {
	entry := fabrics.Entry{NQN: fabrics.DiscoveryNQN, Transport: fabrics.TCP, Addr: addr}
	if entry.Validate() != nil {
		return fmt.Errorf("%w address %q to pull: it needs a unicast IP address and a port", fabrics.ErrInvalid, addr)
	}
	return nil
}

// AddPull has the CDC follow the log of the discovery controller at addr, which need not
// know of CDCs. The CDC stores the address and keeps trying it, even while the array is
// down. AddPull does not wait for that. [Config.AllowPull] is not asked, but
// [Config.AllowRegister] is.
//
// The CDC connects as a host with its own NQN, so the array must show its subsystems to that NQN.
func (c *CDC) AddPull(ctx context.Context, addr netip.AddrPort) error {
	if err := checkPull(addr); err != nil {
		return fmt.Errorf("cdc: %w", err)
	}
	return c.changePulls(ctx, "added", addr, func(stored []netip.AddrPort) ([]netip.AddrPort, error) {
		if slices.Contains(stored, addr) {
			return stored, nil
		} else if c.Stats().Pulls >= c.cfg.MaxPulls {
			return nil, fmt.Errorf("%w: MaxPulls is %d", nvmetcp.ErrNoResources, c.cfg.MaxPulls)
		}
		return append(stored, addr), nil
	})
}

// RemovePull undoes [CDC.AddPull], or one of [Config.Pulls] until the next start. The
// entries that were pulled there leave the log, so hosts will disconnect them, unless the
// DDC has asked for pulls itself or is being pulled at another address. So to move a pull,
// add the new address and wait until [CDC.ConfiguredPulls] shows an NQN for it.
func (c *CDC) RemovePull(ctx context.Context, addr netip.AddrPort) error {
	readAt := c.readAt(addr)
	err := c.changePulls(ctx, "removed", addr, func(stored []netip.AddrPort) ([]netip.AddrPort, error) {
		return slices.DeleteFunc(stored, func(a netip.AddrPort) bool { return a == addr }), nil
	})
	if err != nil {
		return err
	}
	// Look for a record and not for a pull, so that a repeated call finishes a removal that
	// the store refused.
	for _, rec := range c.registry.records() {
		configured := func(k Contributor) bool {
			return k.Pull.isOperators() && (k.Pull.Addr == addr || k.Pull.Addr == readAt) && !c.isPulled(rec.NQN, k.origin())
		}
		if slices.ContainsFunc(rec.Contributors, configured) {
			err = errors.Join(err, c.registry.change(ctx, rec.NQN, edit{
				apply: func(all []Contributor, _ func(origin) bool) ([]Contributor, error) {
					return slices.DeleteFunc(slices.Clone(all), configured), nil
				},
			}))
		}
	}
	return err
}

// readAt returns the address at which the DDC behind a configured address was last read.
// One pull covers all the addresses of a DDC.
func (c *CDC) readAt(addr netip.AddrPort) netip.AddrPort {
	c.mu.Lock()
	defer c.mu.Unlock()
	for p := range c.pulls {
		if slices.Contains(p.configured, addr) {
			return p.origin.pull
		}
	}
	return addr
}

func (c *CDC) isPulled(owner fabrics.NQN, o origin) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for p := range c.pulls {
		if p.owner == owner && p.origin == o {
			return true
		}
	}
	return false
}

// changePulls applies change to a copy of the stored addresses, stores the result, and
// starts or stops pulls to match.
func (c *CDC) changePulls(ctx context.Context, how string, addr netip.AddrPort, change func([]netip.AddrPort) ([]netip.AddrPort, error)) error {
	if c.ctx.Err() != nil {
		return net.ErrClosed
	}
	if err := c.configuring.Lock(ctx); err != nil {
		return err
	}
	defer c.configuring.Unlock()
	stored, err := change(slices.Clone(c.storedPulls))
	if store, ok := c.cfg.Store.(PullStore); ok && err == nil {
		if err = c.registry.write(func() error { return store.PutPulls(ctx, stored) }); err != nil {
			c.registry.report(fmt.Errorf("cannot store the pull of %v as %s: %w", addr, how, err))
		}
	}
	if err != nil {
		return fmt.Errorf("cdc: pull of %v: %w", addr, err)
	}
	c.mu.Lock()
	c.storedPulls = stored
	c.cfg.Pulls = slices.DeleteFunc(c.cfg.Pulls, func(a netip.AddrPort) bool { return a == addr }) // it is stored now, or gone
	c.mu.Unlock()
	c.registry.audit.add(AuditConfiguration, nvmetcp.Peer{}, "pull of %v %s", addr, how)
	c.keepConfigured()
	return nil
}

// loadPulls takes the addresses of the store.
func (c *CDC) loadPulls(ctx context.Context) (err error) {
	if store, ok := c.cfg.Store.(PullStore); ok {
		if c.storedPulls, err = store.LoadPulls(ctx); err != nil {
			return err
		}
	}
	for _, addr := range c.storedPulls {
		err = cmp.Or(err, checkPull(addr))
	}
	return err
}

// configured returns the addresses that the operator wants pulled, in order. The caller
// holds c.mu, unless the CDC is starting.
func (c *CDC) configured() []netip.AddrPort {
	return slices.Compact(slices.SortedFunc(slices.Values(slices.Concat(c.cfg.Pulls, c.storedPulls)), netip.AddrPort.Compare))
}

// keepConfigured starts a pull for each configured address that has none, and ends the
// pulls that nobody asks for any longer.
func (c *CDC) keepConfigured() {
	c.mu.Lock()
	defer c.mu.Unlock()
	wanted, served := c.configured(), make(map[netip.AddrPort]bool)
	for p := range c.pulls {
		for _, addr := range slices.Clone(p.configured) {
			if _, served[addr] = slices.BinarySearchFunc(wanted, addr, netip.AddrPort.Compare); !served[addr] {
				p.unconfigure(addr)
			}
		}
		if !p.asked && len(p.configured) == 0 {
			c.stop(p)
		}
	}
	for _, addr := range wanted {
		if !served[addr] && c.ctx.Err() == nil {
			c.launch(&pull{requests: []PullRequest{{Addr: addr}}, configured: []netip.AddrPort{addr}}, nil)
		}
	}
}

// unconfigure notes that the operator no longer asks for addr. The pull goes on using the
// address if the DDC has asked for pulls itself, or if it has no other.
func (p *pull) unconfigure(addr netip.AddrPort) {
	p.configured = slices.DeleteFunc(p.configured, func(a netip.AddrPort) bool { return a == addr })
	if !p.asked && len(p.requests) > 1 {
		p.requests = slices.DeleteFunc(p.requests, func(r PullRequest) bool { return r.Addr == addr })
	}
}

// ConfiguredPulls returns the state of each of [Config.Pulls] and of those added by
// [CDC.AddPull], in the order of their addresses.
func (c *CDC) ConfiguredPulls() []PullStatus {
	c.mu.Lock()
	defer c.mu.Unlock()
	var all []PullStatus
	for p := range c.pulls {
		for _, addr := range p.configured {
			all = append(all, PullStatus{addr, p.owner, p.err})
		}
	}
	slices.SortFunc(all, func(a, b PullStatus) int { return a.Addr.Compare(b.Addr) })
	return all
}

// SetStatic replaces the entries that the operator has put in the record of an NQN, for
// subsystems that have no discovery controller. With none, it removes them. The CDC stores
// them and never marks them NCC. They do not expire, and no registration replaces them.
func (c *CDC) SetStatic(ctx context.Context, nqn fabrics.NQN, entries []fabrics.Entry) error {
	if c.ctx.Err() != nil {
		return net.ErrClosed
	}
	static := Contributor{Static: true}
	for _, e := range entries {
		if e.Kind == fabrics.CurrentDiscovery {
			return fmt.Errorf("cdc: %w entry for %q: only subsystems and referrals can be listed", fabrics.ErrInvalid, e.NQN)
		}
		static.Entries = append(static.Entries, endpoint.Plain(e.Clone()))
	}
	if err := (Record{NQN: nqn, Contributors: []Contributor{static}}).validate(); err != nil {
		return fmt.Errorf("cdc: %w", err)
	}
	err := c.registry.change(ctx, nqn, edit{apply: func(all []Contributor, _ func(origin) bool) ([]Contributor, error) {
		return append(slices.DeleteFunc(slices.Clone(all), func(k Contributor) bool { return k.Static }), static), nil
	}})
	if err != nil {
		return fmt.Errorf("cdc: %w", err)
	}
	c.registry.audit.add(AuditConfiguration, about(nqn), "%d static entries set", len(entries))
	return nil
}
