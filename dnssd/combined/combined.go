// Package combined opens multicast DNS, a DNS server or both, for a daemon whose
// settings choose between them.
//
// A program that always uses one of the two, or that needs more of them than to browse
// and publish, calls [mdns.Listen] or [unicast.New] itself.
package combined

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"slices"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/mdns"
)

// Config says what [Listen] opens. The zero value is multicast DNS on every link.
type Config struct {
	// MDNS configures multicast DNS, which is used unless NoMDNS is set.
	MDNS   mdns.Config
	NoMDNS bool

	// DNS configures the client of a DNS server, which is used if it has a Domain or Servers.
	DNS unicast.Config

	// Links and Logger are the defaults for those of MDNS and DNS.
	Links  []string
	Logger *slog.Logger
}

// A Set is what [Listen] has opened, which may be nothing. It is safe for concurrent use.
type Set struct {
	members []member // multicast DNS first
}

type member interface {
	dnssd.Browser
	dnssd.Publisher
	io.Closer
}

// Listen opens what cfg asks for, or else nothing. Its errors are those of [mdns.Listen]
// and [unicast.New]. ctx bounds this call only, even if the key file is a pipe that blocks.
func Listen(ctx context.Context, cfg Config) (*Set, error) {
	cfg.MDNS.Logger, cfg.DNS.Logger = cmp.Or(cfg.MDNS.Logger, cfg.Logger), cmp.Or(cfg.DNS.Logger, cfg.Logger)
	if len(cfg.MDNS.Links) == 0 {
		cfg.MDNS.Links = cfg.Links
	}
	if len(cfg.DNS.Links) == 0 {
		cfg.DNS.Links = cfg.Links
	}
	s := new(Set)
	if !cfg.NoMDNS {
		node, err := mdns.Listen(ctx, cfg.MDNS)
		if err != nil {
			return nil, err
		}
		s.members = append(s.members, node)
	}
	if len(cfg.DNS.Servers) > 0 || !cfg.DNS.Domain.IsZero() {
		open := func() (*unicast.Client, error) { return unicast.New(cfg.DNS) }
		client, err := wait.Abandonable(ctx, 0, open, func(late *unicast.Client) { late.Close() })
		if err != nil {
			s.Close()
			return nil, err
		}
		s.members = append(s.members, client)
	}
	return s, nil
}

// Browsers returns what is open, for a role's Browsers or for [dnssd.MultiBrowser].
func (s *Set) Browsers() (all []dnssd.Browser) {
	for _, m := range s.members {
		all = append(all, m)
	}
	return all
}

// Publishers returns what is open, for a role's Publishers.
func (s *Set) Publishers() (all []dnssd.Publisher) {
	for _, m := range s.members {
		all = append(all, m)
	}
	return all
}

// Close withdraws what is still published and ends every browse. It may be called more
// than once.
func (s *Set) Close() (err error) {
	for _, m := range slices.Backward(s.members) {
		err = errors.Join(err, m.Close())
	}
	return err
}
