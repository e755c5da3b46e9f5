package nvmeof

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// MaxRelayed is the most controllers that one [Relay] answers for.
const MaxRelayed = 4096

// relayHost begins the host name of every relayed controller. The marker is in the host
// name and not in the TXT record, so that hosts see the attributes exactly as they were.
const relayHost = "nvme-relay-"

// RelayConfig configures a [Relay]. The zero value answers on every link.
type RelayConfig struct {
	// Links are where to answer. Empty means every link of the publisher. Leave out the
	// links on which the controllers are discovered, or they appear there twice.
	Links []string

	// Logger is told of each change, and at level Warn of what is not relayed
	// and of the errors in events. Nil is silent.
	Logger *slog.Logger
}

// Relay is the mDNS NVMe-oF proxy of TP8009: it publishes the controllers of
// events, with their own addresses, and follows their changes. The events may come
// from [Discover], on another link or in DNS, or from [List.Watch].
//
// Relay runs until events ends, which it must do when ctx is done, and then withdraws them
// all. If events ends with an error before ctx is done, Relay returns that error. It also
// returns the error of a publisher that was closed or could not withdraw.
//
// Addresses that mean nothing on the relay's links are dropped: link-local ones,
// unless their zone is one of cfg.Links, and loopback ones, unless all of those
// links are loopback. A controller that has no others is left out.
//
// A relayed controller gets a host name that begins with "nvme-relay-", and one
// that has such a name is never relayed. So relays that face each other neither
// loop nor keep a dead controller alive, and a controller travels one hop.
func Relay(ctx context.Context, events iter.Seq2[Event, error], to dnssd.Publisher, cfg RelayConfig) (err error) {
	r := &relay{
		to: to, links: slices.Clone(cfg.Links), log: cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)),
		relayed: make(map[ID]relayed), hosts: make(map[dnssd.Name]bool),
	}
	r.loopback = len(r.links) > 0 && !slices.ContainsFunc(r.links, func(link string) bool {
		iface, err := net.InterfaceByName(link)
		return err != nil || iface.Flags&net.FlagLoopback == 0
	})
	defer func() {
		for id := range r.relayed {
			err = cmp.Or(err, r.withdraw(id))
		}
	}()

	var last error
	for ev, err := range events {
		if last = err; err != nil {
			r.log.Warn("source of controllers", "err", err)
		} else if err := r.apply(ctx, ev); errors.Is(err, net.ErrClosed) {
			return err
		} else if err != nil && ctx.Err() == nil {
			r.log.Warn("not relayed", "instance", ev.Controller.Instance, "err", err)
		}
	}
	if ctx.Err() != nil {
		return nil
	}
	return last
}

type relay struct {
	to       dnssd.Publisher
	links    []string
	loopback bool // every link is a loopback one
	log      *slog.Logger

	relayed map[ID]relayed
	hosts   map[dnssd.Name]bool // the host names of the relayed controllers
}

type relayed struct {
	dnssd.Publication
	instance string
	host     dnssd.Name
}

func (r *relay) apply(ctx context.Context, ev Event) error {
	id, c := ev.ID(), ev.Controller
	if label, _ := c.Host.Canonical().Cut(); ev.Kind == dnssd.Removed || strings.HasPrefix(label, relayHost) {
		return r.withdraw(id)
	}
	if err := r.publish(ctx, id, c); err != nil {
		// What was published for it before is out of date.
		return errors.Join(err, r.withdraw(id))
	}
	return nil
}

func (r *relay) publish(ctx context.Context, id ID, c Controller) error {
	s, err := c.service()
	if err != nil {
		return err
	}
	if s.Addrs = slices.DeleteFunc(s.Addrs, r.useless); len(s.Addrs) == 0 {
		return fmt.Errorf("none of its addresses %q is of use on another link", c.Addrs)
	}
	p, known := r.relayed[id]
	if !known {
		p = relayed{instance: c.Instance, host: r.newHost(c)}
	}
	s.Domain, s.Host, s.Links = dnssd.Name{}, p.host, r.links
	switch {
	case known:
		err = p.Update(ctx, s)
	case len(r.relayed) == MaxRelayed:
		err = fmt.Errorf("the relay has reached its limit of %d controllers", MaxRelayed)
	default:
		p.Publication, err = r.to.Publish(ctx, s)
	}
	if err != nil {
		return err
	}
	r.relayed[id], r.hosts[p.host] = p, true
	r.log.Info("relaying", "instance", c.Instance, "role", c.Role, "addrs", s.Addrs, "port", c.Port)
	return nil
}

func (r *relay) withdraw(id ID) error {
	p, ok := r.relayed[id]
	if !ok {
		return nil
	}
	delete(r.relayed, id)
	delete(r.hosts, p.host)
	r.log.Info("no longer relaying", "instance", p.instance)
	return p.Close()
}

func (r *relay) useless(a netip.Addr) bool {
	switch plain := a.WithZone("").Unmap(); {
	case plain.IsLinkLocalUnicast():
		return !slices.Contains(r.links, a.Zone())
	case plain.IsLoopback():
		return !r.loopback
	default:
		return !plain.IsGlobalUnicast()
	}
}

// newHost returns a host name for c that is not in use. It depends on c alone, so
// two relays of one controller publish the same records, which is no conflict
// (RFC 6762 §9).
func (r *relay) newHost(c Controller) dnssd.Name {
	for n := 0; ; n++ {
		sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %d", c.Instance, c.Transport, n))
		// The final letter keeps a rename from mistaking the digits for a counter.
		if host := dnssd.MustParseName(fmt.Sprintf("%s%xn", relayHost, sum[:6])); !r.hosts[host] {
			return host
		}
	}
}
