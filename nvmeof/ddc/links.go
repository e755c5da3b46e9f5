package ddc

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// watchLinks is [netmon.Watch], in the form that a test can stand in for.
func watchLinks(f func([]netmon.Link)) (stop func(), err error) {
	m, err := netmon.Watch(f)
	if err != nil {
		return nil, fmt.Errorf("following the links: %w", err)
	}
	return m.Close, nil
}

// setLinks takes a new state of the links.
func (d *DDC) setLinks(links []netmon.Link) {
	d.setting.Lock()
	defer d.setting.Unlock()
	d.follow(links)
}

// follow brings all that depends on the links up to date. A connection with a CDC
// whose address has gone would only time out, and hold up the others to that CDC
// meanwhile. The caller holds d.setting.
func (d *DDC) follow(links []netmon.Link) {
	old, now := d.machine, d.machine.Next(links, time.Now())
	if len(d.catalog.wildcards) > 0 && !slices.Equal(now.Ports(), d.ports) {
		if err := d.setCatalog(d.own, d.kernel, now); err != nil && d.ctx.Err() == nil {
			d.report(fmt.Errorf("following the addresses: %w", err))
		}
	}

	d.mu.Lock()
	d.machine = now
	gone := func(a netip.Addr) bool { return old.Holder(a) != "" && old.Holder(a) != now.Holder(a) }
	var lost []*cdcConn
	for c := range d.conns {
		if gone(c.local) {
			lost = append(lost, c)
		}
	}
	var pullers []nvmetcp.Peer
	var refresh bool // a reader is on another link than it was taken to be
	for _, s := range d.sessions {
		// An address can be in use before we are told of it.
		if link := now.LinkOf(s.local); link != "" && old.LinkOf(s.local) == "" {
			refresh = d.meet(s.account, link) || refresh
		}
	}
	for p := range d.readers {
		a := p.Local.Addr()
		if d.accounts[p.Host.NQN] != nil && gone(a) {
			pullers = append(pullers, p)
		}
		refresh = refresh || d.catalog.anyLinks && old.LinkOf(a) != now.LinkOf(a)
	}
	d.review()
	d.notify()
	d.mu.Unlock()

	for _, c := range lost {
		c.lost.Store(true)
		c.Close()
	}
	for _, p := range pullers {
		d.server.Disconnect(p)
	}
	if refresh {
		d.server.Refresh()
	}
}

// expirePorts forgets the addresses that have been gone for long enough.
func (d *DDC) expirePorts() {
	for d.ctx.Err() == nil {
		d.mu.Lock()
		m := d.machine
		d.mu.Unlock()
		if !d.await(nil, m.UntilExpiry(), func() bool { return d.machine != m }) {
			d.setting.Lock()
			d.follow(d.machine.Links())
			d.setting.Unlock()
		}
	}
}

// clientOn returns the settings for a connection to a CDC that was heard on link.
func (d *DDC) clientOn(link string) nvmetcp.ClientConfig {
	cfg := d.client
	cfg.DialContext = func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		if d.cfg.DialContext != nil {
			conn, err = d.cfg.DialContext(ctx, network, address)
		} else {
			conn, err = d.routes.Dial(ctx, link, address)
		}
		if err != nil {
			return nil, err
		}
		local, _ := netip.ParseAddrPort(conn.LocalAddr().String())
		c := &cdcConn{Conn: conn, ddc: d, local: local.Addr()}
		d.mu.Lock()
		defer d.mu.Unlock()
		d.conns[c] = struct{}{}
		return c, nil
	}
	return cfg
}

// A cdcConn is a connection to a CDC, which ends if its address leaves its link.
type cdcConn struct {
	net.Conn
	ddc   *DDC
	local netip.Addr
	lost  atomic.Bool
}

func (c *cdcConn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	return n, c.explain(err)
}

func (c *cdcConn) Write(b []byte) (int, error) {
	n, err := c.Conn.Write(b)
	return n, c.explain(err)
}

func (c *cdcConn) explain(err error) error {
	if err != nil && c.lost.Load() {
		return fmt.Errorf("our address %v has gone", c.local)
	}
	return err
}

func (c *cdcConn) Close() error {
	c.ddc.mu.Lock()
	delete(c.ddc.conns, c)
	c.ddc.mu.Unlock()
	return c.Conn.Close()
}
