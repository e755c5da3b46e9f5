package ddc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc/internal/reconcile"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/dial"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/hook"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// do carries out one command, and connects first if necessary.
func (d *DDC) do(ctx context.Context, s *session, ad nvmeof.Event, cmd reconcile.Command) error {
	if cmd.Op == reconcile.Kickstart {
		return d.kickstart(ctx, s, ad)
	}
	if s.client == nil {
		err := d.dial(ctx, s, ad)
		if cmd.Op == reconcile.Read && answered(err) && !d.view.Load().withdrawn {
			d.update(func() { s.record.Learn(time.Now(), reconcile.Reading{}) })
			return nil // A CDC that pulls from a DDC need not admit it.
		} else if err != nil {
			return err
		}
	}
	switch cmd.Op {
	case reconcile.Read:
		return d.read(ctx, s)
	case reconcile.ReadZones:
		return d.readZones(ctx, s)
	case reconcile.SetZones:
		return d.setZones(ctx, s, cmd.Zones)
	case reconcile.Register:
		return s.client.Register(ctx, nvmetcp.Registration{Name: d.state.Name, Entries: cmd.Entries})
	}
	return d.remove(ctx, s, cmd.Entries)
}

// remove de-registers entries. A CDC may refuse a whole command as invalid because it lacks
// one of the entries. remove finds such entries by splitting the command in halves, and
// counts them as failures only if the CDC still shows them.
func (d *DDC) remove(ctx context.Context, s *session, entries []fabrics.Entry) error {
	refused := make(map[endpoint.Key]error)
	for parts := [][]fabrics.Entry{entries}; len(parts) > 0; parts = parts[1:] {
		part := parts[0]
		switch err := s.client.Register(ctx, nvmetcp.Registration{Task: nvmetcp.Deregister, Name: d.state.Name, Entries: part}); {
		case err == nil:
		case s.exact || !errors.Is(err, fabrics.ErrInvalid):
			return err
		case len(part) > 1:
			parts = append(parts, part[:len(part)/2], part[len(part)/2:])
		default:
			refused[endpoint.KeyOf(part[0])] = err
		}
	}
	if len(refused) == 0 {
		return nil
	}
	log, err := s.readLog(ctx)
	for _, e := range log {
		err = cmp.Or(err, refused[endpoint.KeyOf(e)])
	}
	return err
}

// read finds out what the CDC holds, and passes that to the session's record.
func (d *DDC) read(ctx context.Context, s *session) (err error) {
	got := reconcile.Reading{Local: s.client.LocalAddr().Addr()}
	got.Record, err = logs.ReadRecord(ctx, s.client)
	if got.Exact, s.exact = err == nil, err == nil; errors.Is(err, errors.ErrUnsupported) || reconcile.IsRefusal(err) {
		err = nil
	}
	// If the CDC breaks off a read of the log that hosts use, a de-registration cannot be
	// confirmed.
	if err == nil && (d.view.Load().withdrawn || !got.Exact && !d.state.Pull) {
		got.Log, err = s.readLog(ctx)
	}
	if err != nil {
		return fmt.Errorf("looking for what an earlier run registered: %w", err)
	}
	got.Owns = func(a netip.Addr, port uint16) bool { return d.owns(got.Local, a, port) }
	d.update(func() { s.record.Learn(time.Now(), got) })
	return nil
}

// readLog returns as much of the CDC's discovery log as it can read.
func (s *session) readLog(ctx context.Context) ([]fabrics.Entry, error) {
	if s.unreadable {
		return nil, nil
	}
	log, err := s.client.ReadLog(ctx, nvmetcp.LogOptions{})
	if s.unreadable = reconcile.IsRefusal(err) || errors.Is(err, nvmetcp.ErrNoResources); s.unreadable {
		return nil, nil
	}
	return log.Entries, err
}

// dial connects s to its CDC.
func (d *DDC) dial(ctx context.Context, s *session, ad nvmeof.Event) error {
	c, err := nvmetcp.DialAny(ctx, ad.Controller.AddrPorts(), d.clientOn(ad.Link))
	if err != nil {
		return d.unreachable(ctx, ad, err)
	}
	d.update(func() {
		s.client, s.local, s.remote = c, c.LocalAddr().Addr(), c.RemoteAddr()
		if s.nqn == "" || !d.state.Pull {
			d.identifyCDC(s, c.Controller().NQN)
		}
	})
	return nil
}

func (d *DDC) hangUp(s *session) {
	if c := s.client; c != nil {
		d.update(func() { s.client = nil })
		c.Close()
	}
}

// clientOn returns the settings for a connection to a CDC that was discovered on link.
func (d *DDC) clientOn(link string) nvmetcp.ClientConfig {
	cfg := nvmetcp.ClientConfig{
		Host: d.host, Role: fabrics.DDC, Credentials: d.cfg.Credentials, TLSKeys: d.cfg.TLSKeys, TLSOptional: d.cfg.TLSOptional,
	}
	cfg.DialContext = func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		if d.cfg.DialContext == nil {
			return d.routes.Dial(ctx, link, address)
		}
		err = hook.Guard(d.cfg.Logger, func() (err error) { conn, err = d.cfg.DialContext(ctx, network, address); return err })
		return conn, err
	}
	return cfg
}

// answered reports whether a connection failed although the CDC may well be there.
func answered(err error) bool { return reconcile.IsRefusal(err) || dial.Rejected(err) }

// unreachable has the browsers reconfirm a CDC that did not answer. Otherwise the DDC would
// not advertise itself until a dead CDC's records expire. It returns err.
func (d *DDC) unreachable(ctx context.Context, ad nvmeof.Event, err error) error {
	for _, b := range d.cfg.Advertise.Browsers {
		if !answered(err) && ad.Link != "" && ctx.Err() == nil {
			nvmeof.Reconfirm(b, ad)
		}
	}
	return err
}

// kickstart asks for a pull at the first address of the CDC that takes the request.
func (d *DDC) kickstart(ctx context.Context, s *session, ad nvmeof.Event) error {
	identifyCDC, err := dial.Race(ctx, ad.Controller.AddrPorts(), func(ctx context.Context, addr netip.AddrPort) (func(), error) {
		// If the CDC was not discovered on a link, the request depends on the connection's
		// local address.
		cfg := d.clientOn(ad.Link)
		dialing, cancel := context.WithTimeout(ctx, 10*time.Second)
		defer cancel()
		conn, err := cfg.DialContext(dialing, "tcp", addr.String())
		if err != nil {
			return nil, fmt.Errorf("kickstart %v: %w", addr, err)
		}
		defer conn.Close()
		cfg.DialContext = func(context.Context, string, string) (net.Conn, error) { return conn, nil }
		local, _ := netip.ParseAddrPort(conn.LocalAddr().String())
		nqn, err := nvmetcp.Kickstart(ctx, addr, cfg, d.request(ad.Link, local.Addr()))
		return func() {
			s.local, s.remote = local.Addr(), addr
			d.identifyCDC(s, nqn)
			for _, p := range d.readers(nqn) { // The CDC may have connected before this answer, or never left.
				s.record.Pulled(time.Now(), d.peers[p], p.Persistent)
			}
		}, err
	}, func(func()) {})
	if err != nil {
		return d.unreachable(ctx, ad, err)
	}
	d.update(identifyCDC)
	return nil
}

// request returns a kickstart request with our address on the CDC's link, if we listen
// there. An address on another link would give the CDC that link's exports too.
func (d *DDC) request(link string, local netip.Addr) (r nvmetcp.KickstartRequest) {
	v := d.view.Load()
	link = cmp.Or(link, v.machine.LinkOf(local))
	r.Addrs = slices.DeleteFunc(slices.Clone(d.listening), func(a netip.AddrPort) bool {
		return link != "" && a.Addr().IsValid() && v.machine.LinkOf(a.Addr()) != link
	})
	if len(r.Addrs) == 0 {
		r.Addrs = d.listening
	}
	r.Addrs = r.Addrs[:min(len(r.Addrs), nvmetcp.MaxKickstartAddrs)]
	for _, x := range v.listed {
		if v.offers(x.Entry, d.forCDC(link)) {
			r.Entries++
		}
	}
	return r
}
