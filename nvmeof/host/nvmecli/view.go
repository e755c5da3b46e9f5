package nvmecli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/nvmfkit/nvmfkit/internal/tlspsk"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/links"
)

// configureView gives a view the discovery controllers, and their secrets and keys.
func (s *site) configureView(view *host.Config) {
	var table links.Table
	var keyed, secure bool
	ways := make(map[host.Address]netip.Addr) // the local address on each link to a controller
	lines := make(map[host.Address]*entry)    // the first for each controller, whose settings apply
	view.Static = slices.Clone(view.Static)
	for _, e := range s.entries {
		way := e.addr
		if way.LocalAddr.IsValid() {
			way.Link, way.LocalAddr = cmp.Or(way.Link, table.Of(way.LocalAddr), way.LocalAddr.String()), netip.Addr{}
		}
		first, repeated := ways[way]
		switch err := tlspsk.Check(); {
		case e.discovery && e.options.TLS && err != nil:
			s.problem(e.where, fmt.Errorf("skipped: %w", err))
			continue
		case e.discovery && e.options.Concat:
			s.problem(e.where, fmt.Errorf("concat is not honored for discovery itself: %w", errors.ErrUnsupported))
		}
		if e.subsystem == "" {
			root := e.addr
			root.NQN = "" // as in isRootOf
			if lines[root] = cmp.Or(lines[root], e); !lines[root].sameSettings(e) {
				s.problem(e.where, fmt.Errorf("its options are not used for subsystems, since an earlier line has the same address: %w", errors.ErrUnsupported))
			}
		}
		keyed, secure = keyed || !e.secret.IsZero(), secure || e.discovery && e.options.TLS
		if !repeated {
			ways[way], view.Static = e.addr.LocalAddr, append(view.Static, e.addr)
		} else if first != e.addr.LocalAddr {
			s.problem(e.where, fmt.Errorf("skipped: an earlier entry reaches it through the same link, and a link has one path: %w", errors.ErrUnsupported))
		}
	}
	if view.Credentials == nil && (keyed || !s.secret.IsZero()) {
		view.Credentials = s.credentials
	}
	if view.TLSKeys == nil && secure {
		view.TLSKeys, view.TLSOptional = s.discoveryKeys, true
	}
}

// at returns the entries for the discovery controller at addr. If none has that
// address, those with a host name and that port may.
func (s *site) at(addr netip.AddrPort) (found []*entry) {
	var named []*entry
	for _, e := range s.entries {
		if e.addr.Addr == addr {
			found = append(found, e)
		} else if strings.HasSuffix(e.addr.Name, fmt.Sprint(":", addr.Port())) {
			named = append(named, e)
		}
	}
	if found == nil {
		return named
	}
	return found
}

// credentials has the controller's secret only from a discovery port of config.json.
// Any other is a storage subsystem's, which a discovery controller need not know.
func (s *site) credentials(_ context.Context, a fabrics.Association) (c fabrics.Credentials, _ error) {
	c.Host = s.secret
	for _, e := range s.at(a.Remote) {
		if e.discovery {
			c.Host = cmp.Or(c.Host, e.secret)
		}
		if e.discovery && e.subsystem != "" && !c.Host.IsZero() {
			c.Controller = cmp.Or(c.Controller, e.controllerSecret)
		}
	}
	return c, nil
}

// discoveryKeys has keys only for a controller that the files reach with TLS, and then
// does not let it be reached without TLS.
func (s *site) discoveryKeys(ctx context.Context, a fabrics.Association) (keys []fabrics.PSK, err error) {
	for _, e := range s.at(a.Remote) {
		if !e.discovery || !e.options.TLS {
			continue
		}
		if lookUp := e.keys(s.tlsKeys); lookUp != nil {
			keys, err = lookUp(ctx, a)
		}
		if len(keys) == 0 && err == nil {
			err = fmt.Errorf("%w: %s asks for TLS, and neither it nor tls-keys has a key for %q", fabrics.ErrNoSecret, e.where, a.Subsystem)
		}
		break
	}
	return keys, err
}
