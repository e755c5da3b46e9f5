package nvmetcp

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/links"
)

// ClientConfig configures [Dial] and [Kickstart]. The zero value works.
type ClientConfig struct {
	// Host is the identity that the client gives in Connect. The default is a random
	// identity for each connection. A missing ID is derived from the NQN, and the reverse.
	Host fabrics.Host

	// Role is DDC or CDC if we connect as a discovery controller, not a host.
	Role fabrics.Role

	// NQN is the discovery subsystem to ask for. The default is
	// [fabrics.DiscoveryNQN].
	NQN fabrics.NQN

	// Credentials gives the secrets for DH-HMAC-CHAP, for each connection. The client
	// authenticates if the controller asks. With the controller's secret it always does,
	// and refuses a controller that cannot authenticate with it.
	Credentials fabrics.CredentialsFunc

	// TLSKeys puts every connection inside TLS 1.3, with the first key for Host and NQN.
	// It needs the build tag openssl, or else the error wraps [errors.ErrUnsupported].
	TLSKeys fabrics.PSKFunc

	// TLSOptional connects without TLS if TLSKeys has a key neither for NQN nor for the
	// well-known name. The client never falls back to cleartext after a failed handshake.
	// With TLSOptional, the build tag is needed only where there is a key.
	TLSOptional bool

	// KeepAlive is how long the controller should keep the connection without receiving a
	// command; the client sends a Keep Alive at half that interval. The default is 30 s. If
	// it is negative, or the controller has no persistent connections, there are no
	// keep-alives and no events, and the controller may drop us when idle.
	KeepAlive time.Duration

	// HeaderDigest and DataDigest require a CRC-32C on every PDU's header and
	// data. A controller that will not grant them is not connected.
	HeaderDigest, DataDigest bool

	// Timeout bounds the TCP connection and its handshake, and then each command. If a
	// controller exceeds it, the client treats the controller as dead or, for an optional
	// step, as lacking that step. The default is 10 s. On a persistent connection a CDC has
	// 10 s more to begin its log, which it may hold back after a restart.
	Timeout time.Duration

	// MaxLogSize is the largest log to read, in bytes. An entry takes about
	// 1 KiB. The default is 64 MiB, which holds the 50,000 entries of a default
	// [Server] with their labels. If attributes take a log past the default, it is
	// read without labels and attributes.
	MaxLogSize int

	// Memory carries the steps that the controller lacks from one connection to the next. A
	// program that dials a controller repeatedly should keep one for it. With nil, each
	// [Client] finds out for itself.
	Memory *Memory

	// Link is where the controller was discovered, as nvmeof.Event gives it. If that link
	// and another are both in the controller's subnet, the connection is bound to it, so
	// that two fabrics stay apart. Otherwise the routes decide.
	Link string

	// DialContext opens the TCP connection, and then Link has no effect. The
	// default is that of a zero [net.Dialer].
	DialContext func(ctx context.Context, network, address string) (net.Conn, error)

	// Logger is told of lost connections and of steps given up. Nil is silent.
	Logger *slog.Logger
}

// complete checks c and fills in its defaults.
func (c ClientConfig) complete() (ClientConfig, error) {
	switch {
	case c.Host == fabrics.Host{}:
		c.Host = fabrics.NewHost()
	case c.Host.NQN == "":
		c.Host.NQN = c.Host.ID.NQN()
	case c.Host.ID.IsZero():
		c.Host = fabrics.HostFor(c.Host.NQN)
	}
	c.NQN = cmp.Or(c.NQN, fabrics.DiscoveryNQN)
	_, hostErr := fabrics.ParseNQN(string(c.Host.NQN))
	_, nqnErr := fabrics.ParseNQN(string(c.NQN))
	_, roleErr := c.Role.MarshalText()
	switch err := cmp.Or(inField("Host.NQN", hostErr), inField("NQN", nqnErr), inField("Role", roleErr)); {
	case err != nil:
		return c, err
	case !c.TLSOptional && checkTLS(c.TLSKeys) != nil:
		return c, checkTLS(c.TLSKeys)
	case c.Timeout < 0:
		return c, badField("Timeout", c.Timeout, "must not be negative")
	case c.MaxLogSize < 0:
		return c, badField("MaxLogSize", c.MaxLogSize, "must not be negative")
	}
	if c.KeepAlive = cmp.Or(c.KeepAlive, 30*time.Second); c.KeepAlive < 0 {
		c.KeepAlive = 0
	} else if c.KeepAlive < time.Millisecond || c.KeepAlive.Milliseconds() > math.MaxUint32 {
		return c, badField("KeepAlive", c.KeepAlive, "must be between 1 ms and 49 days")
	}
	c.Timeout = cmp.Or(c.Timeout, defaultTimeout)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	if c.DialContext == nil {
		c.DialContext = func(ctx context.Context, _, address string) (net.Conn, error) {
			return new(links.Table).Dial(ctx, c.Link, address)
		}
	}
	return c, nil
}

func (c *ClientConfig) framing() framing {
	return framing{headerDigest: c.HeaderDigest, dataDigest: c.DataDigest}
}

// open connects to addr and runs the first exchange, within ctx and the timeout.
func (c *ClientConfig) open(ctx context.Context, addr netip.AddrPort, exchange func(*stream) error) (*stream, error) {
	if !addr.IsValid() || addr.Port() == 0 {
		return nil, fmt.Errorf("%w address: it needs an IP address and a port", fabrics.ErrInvalid)
	}
	ctx, cancel := context.WithTimeout(ctx, c.Timeout)
	defer cancel()
	conn, err := c.connect(ctx, addr)
	if err != nil {
		return nil, err
	}
	s := newStream(conn, false, c.Timeout)
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	if err = exchange(s); err != nil {
		s.close(err)
	}
	if !stop() {
		conn.Close()
		err = ctx.Err()
	}
	return s, err
}
