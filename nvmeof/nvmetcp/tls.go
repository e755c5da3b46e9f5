package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/tlspsk"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/hook"
)

var errClear = fmt.Errorf("%w: the peer must use TLS, and connected in the clear", fabrics.ErrAuthentication)

// checkTLS refuses keys in a build that cannot use them.
func checkTLS(keys fabrics.PSKFunc) error {
	if keys == nil {
		return nil
	}
	return inField("TLSKeys", tlspsk.Check())
}

// key returns the TLS key for the controller at addr, or nil to connect without TLS.
// Nothing from the network, not even the advertised NQN, can turn TLS off.
func (c *ClientConfig) key(ctx context.Context, addr netip.AddrPort) (*fabrics.PSK, error) {
	if c.TLSKeys == nil {
		return nil, nil
	}
	var own, wellKnown []fabrics.PSK
	err := hook.Guard(c.Logger, func() (err error) {
		a := fabrics.Association{Host: c.Host.NQN, Subsystem: c.NQN, Remote: addr}
		if own, err = c.TLSKeys(ctx, a); err == nil && len(own) == 0 && c.TLSOptional {
			a.Subsystem = fabrics.DiscoveryNQN
			wellKnown, err = c.TLSKeys(ctx, a)
		}
		return err
	})
	switch {
	case err != nil:
		return nil, fmt.Errorf("look up the TLS key: %w", err)
	case len(own) == 0 && len(wellKnown) == 0 && c.TLSOptional:
		return nil, nil
	case len(own) == 0:
		return nil, fmt.Errorf("%w: there is no TLS key for host %q and %q", fabrics.ErrNoSecret, c.Host.NQN, c.NQN)
	case own[0].Identity.Host != c.Host.NQN || own[0].Identity.Subsystem != c.NQN:
		return nil, fmt.Errorf("%w TLS key %q: it is not for host %q and %q", fabrics.ErrInvalid, own[0].Identity, c.Host.NQN, c.NQN)
	}
	return &own[0], checkTLS(c.TLSKeys)
}

// connect opens a connection to addr, inside TLS if there is a key.
func (c *ClientConfig) connect(ctx context.Context, addr netip.AddrPort) (net.Conn, error) {
	key, err := c.key(ctx, addr)
	if err != nil {
		return nil, err
	}
	conn, err := c.DialContext(ctx, "tcp", addr.String())
	if err != nil || key == nil {
		return conn, err
	}
	return tlspsk.Client(ctx, conn, *key)
}

// A peekedConn is a connection that has been read into a buffer.
type peekedConn struct {
	net.Conn
	r io.Reader
}

func (c peekedConn) Read(p []byte) (int, error) { return c.r.Read(p) }

// startTLS runs the handshake if the peer begins with one, which comes before ICReq
// (TCP Transport Specification 1.0, §3.6.1). It has until the deadline for Connect.
func (s *session) startTLS() error {
	first, err := s.r.Peek(1)
	switch {
	case err != nil:
		return err
	case first[0] == tlspsk.FirstByte:
		err = s.handshake()
	case !s.srv.cfg.TLSOptional:
		err = errClear
	}
	if err != nil && s.srv.ctx.Err() == nil {
		s.report(err)
		return errors.Join(errRefused, err)
	}
	return err
}

func (s *session) handshake() error {
	ctx, cancel := s.hookContext()
	defer cancel()
	conn, err := tlspsk.Server(ctx, peekedConn{s.socket, s.r}, s.srv.cfg.TLSKeys)
	if err != nil {
		return err
	}
	s.conn, s.r, s.auth.identity = conn, newReader(conn), conn.Identity()
	return nil
}

// checkClear refuses a host that connects without TLS although it has a key for one of the
// server's names. Otherwise anyone could impersonate that host by leaving TLS out.
func (s *session) checkClear(ctx context.Context) (nvme.Status, error) {
	cfg := &s.srv.cfg
	if cfg.TLSKeys == nil || s.auth.identity != (fabrics.PSKIdentity{}) {
		return nvme.StatusSuccess, nil
	}
	s.srv.mu.Lock()
	names := append([]fabrics.NQN{fabrics.DiscoveryNQN, cfg.NQN}, s.srv.aliases...)
	s.srv.mu.Unlock()
	for _, name := range names {
		switch keys, err := cfg.TLSKeys(ctx, fabrics.Association{Host: s.peer.Host.NQN, Subsystem: name, Remote: s.peer.Remote}); {
		case err != nil:
			return nvme.StatusConnectBusy, fmt.Errorf("look up the TLS keys of host %q: %w", s.peer.Host.NQN, err)
		case len(keys) > 0:
			return nvme.StatusConnectHost | nvme.DNR, errClear
		}
	}
	return nvme.StatusSuccess, nil
}
