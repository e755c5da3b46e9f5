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

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/dial"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/machine"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

const (
	dialTimeout = 10 * time.Second // the default of nvmetcp
	pullTimeout = 15 * time.Second // for a CDC to come after a kickstart
	pullRenewal = time.Minute      // between kickstarts, for a CDC that does not stay
)

// dial connects to a CDC and returns its account.
func (d *DDC) dial(ctx context.Context, s *session, ad nvmeof.Event) (*nvmetcp.Client, *account, error) {
	client, err := nvmetcp.DialAny(ctx, ad.Controller.AddrPorts(), d.clientOn(ad.Link))
	if err != nil {
		d.unreachable(ad, err)
		return nil, nil, err
	}
	nqn := client.Controller().NQN
	if nqn == "" || nqn == fabrics.DiscoveryNQN {
		nqn = fabrics.NQN(namelessAt + client.RemoteAddr().String())
	}
	return client, d.open(s, nqn, client.LocalAddr().Addr()), nil
}

// keepPushed registers by DIM and sends each change, until that fails. The open
// connection is what tells the CDC that we are there, and us that it still is.
func (d *DDC) keepPushed(s *session, ad nvmeof.Event) error {
	client, acct, err := d.dial(d.ctx, s, ad)
	if err != nil {
		return err
	}
	defer client.Close()
	ad.Controller.Addrs = []netip.Addr{client.RemoteAddr().Addr()} // the others may change freely
	for anew, failures := true, 0; ; anew = false {
		sent, unswept, err := d.push(d.ctx, acct, client, anew)
		var retry time.Duration
		if isRefusal(err) {
			// What the CDC has already should not be marked as lost for this.
			failures++
			retry = dial.Backoff(failures, maxRetry)
		} else if failures = 0; err != nil {
			return err
		} else if unswept {
			retry = maxRetry
		}
		d.setStatus(s, err)
		var moved bool
		d.await(client.Done(), retry, func() bool {
			moved = s.movedFrom(ad)
			return moved || d.offer(acct) != sent
		})
		if moved {
			return errMoved
		}
		if err := cmp.Or(d.ctx.Err(), client.Err()); err != nil {
			return err
		}
	}
}

// keepPulled asks for a pull (§8.3.2.2.2), and again whenever the CDC would not
// learn of a change by itself, until that fails.
func (d *DDC) keepPulled(s *session, ad nvmeof.Event) error {
	if nqn := ad.Controller.NQN; nqn != fabrics.DiscoveryNQN && ad.Link != "" {
		d.open(s, nqn, netip.Addr{}) // it may come for _ddcpull before it has had our request
	}
	for {
		sent, c, since := d.beforePull(s)
		acct, err := d.kickstart(s, ad, c)
		if err != nil {
			return err
		}
		var last visit
		came := d.await(nil, pullTimeout, func() bool {
			last = d.visits.last(acct.nqn)
			return last.number > since || last.stays && d.isPulling(acct.nqn)
		})
		stays := last.stays
		if !came {
			return errors.New("the CDC took the kickstart but has not come to pull")
		}
		d.setStatus(s, nil)

		// A CDC that stays connected hears of changes by an event.
		renewal := pullRenewal
		if stays {
			renewal = 0
		}
		d.await(nil, renewal, func() bool {
			switch {
			case s.movedFrom(ad):
				err = errMoved
			case stays && !d.isPulling(acct.nqn), !stays && s.ad.Kind == dnssd.Removed:
				err = errors.New("the CDC is no longer connected")
			}
			return err != nil || !stays && d.offer(acct) != sent
		})
		if err = cmp.Or(err, d.ctx.Err()); err != nil {
			return err
		}
	}
}

// beforePull returns the least that a pull from now on will be offered, its catalog,
// and the number of the last visit that came too early for it.
func (d *DDC) beforePull(s *session) (offer, *catalog, uint64) {
	d.setting.Lock() // so the server has the catalog's entries
	defer d.setting.Unlock()
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.offer(s.account), d.catalog, d.visits.count
}

// pullAddrs returns where a CDC on link is to pull: there, if we listen there, since
// an address on another link would give it that link's exports too.
func (d *DDC) pullAddrs(m *machine.State, link string) []netip.AddrPort {
	addrs := slices.DeleteFunc(slices.Clone(d.pullFrom), func(a netip.AddrPort) bool {
		return link != "" && a.Addr().IsValid() && m.LinkOf(a.Addr()) != link
	})
	if len(addrs) == 0 {
		addrs = d.pullFrom
	}
	return addrs[:min(len(addrs), nvmetcp.MaxKickstartAddrs)]
}

// kickstart asks for one pull, and returns the CDC's account.
func (d *DDC) kickstart(s *session, ad nvmeof.Event, c *catalog) (*account, error) {
	got, err := dial.Race(d.ctx, ad.Controller.AddrPorts(), func(ctx context.Context, a netip.AddrPort) (answer, error) {
		return d.kickstartAt(ctx, a, ad.Link, c)
	}, func(answer) {})
	if err != nil {
		d.unreachable(ad, err)
		return nil, err
	}
	return d.open(s, got.nqn, got.local), nil
}

// An answer says which CDC took a kickstart, and from which of our addresses.
type answer struct {
	nqn   fabrics.NQN
	local netip.Addr
}

// kickstartAt asks at one address. It dials before it makes the request, since for a
// CDC that was heard on no link only the connection tells which one that is for.
func (d *DDC) kickstartAt(ctx context.Context, addr netip.AddrPort, link string, c *catalog) (answer, error) {
	cfg := d.clientOn(link)
	dialing, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	conn, err := cfg.DialContext(dialing, "tcp", addr.String())
	if err != nil {
		return answer{}, fmt.Errorf("kickstart %v: %w", addr, err)
	}
	defer conn.Close()
	cfg.DialContext = func(context.Context, string, string) (net.Conn, error) { return conn, nil }

	d.mu.Lock()
	m := d.machine
	d.mu.Unlock()
	local, _ := netip.ParseAddrPort(conn.LocalAddr().String())
	link = cmp.Or(link, m.LinkOf(local.Addr()))
	nqn, err := nvmetcp.Kickstart(ctx, addr, cfg, nvmetcp.KickstartRequest{
		Addrs: d.pullAddrs(m, link), Entries: len(c.registrable(d.forCDC([]string{link}))),
	})
	return answer{nqn, local.Addr()}, err
}
