// Package tlspsk is TLS 1.3 with the pre-shared keys of NVMe/TCP (TCP Transport
// Specification 1.0, §3.6.1), over any [net.Conn].
//
// Package crypto/tls has no external keys, so the protocol is that of OpenSSL 3,
// under the build tag openssl. OpenSSL works on buffers in memory and Go does all
// I/O, so a waiting connection holds no thread. The machine's OpenSSL configuration
// decides the groups, and may rule out a cipher suite. Certificates, tickets and
// early data are not used, and every handshake has a Diffie-Hellman exchange.
package tlspsk

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// FirstByte starts every handshake, and no connection of NVMe/TCP in the clear.
const FirstByte = 0x16

// maxOffers bounds the look-ups that one client can cause.
const maxOffers = 8

// Client runs a handshake on conn, which it closes if that fails. The context covers
// the call only. If the server refuses the key, the error wraps
// [fabrics.ErrAuthentication].
func Client(ctx context.Context, conn net.Conn, psk fabrics.PSK) (*Conn, error) {
	return start(ctx, conn, false, func(c *Conn) error {
		if err := c.use(psk); err != nil {
			return err
		}
		return c.handshake()
	})
}

// Server is like [Client], for the other end. It uses the first identity on offer
// for which keys has a key. If there is none, the error wraps [fabrics.ErrNoSecret].
// The caller must hold the Connect command to [Conn.Identity].
func Server(ctx context.Context, conn net.Conn, keys fabrics.PSKFunc) (*Conn, error) {
	return start(ctx, conn, true, func(c *Conn) error {
		if err := c.handshake(); !errors.Is(err, errWantKey) {
			return err
		}
		remote, _ := netip.ParseAddrPort(conn.RemoteAddr().String()) // a pipe has none
		psk, err := choose(ctx, parseOffers(c.engine.offers()), remote, keys)
		if errors.Is(err, fabrics.ErrNoSecret) {
			_ = c.handshake() // without a key, this only sends an alert
		}
		if err == nil {
			err = c.use(psk)
		}
		if err != nil {
			return err
		}
		return c.handshake()
	})
}

func start(ctx context.Context, conn net.Conn, server bool, handshake func(*Conn) error) (*Conn, error) {
	e, err := newEngine(server)
	if err != nil {
		conn.Close()
		return nil, err
	}
	c := &Conn{Conn: conn, engine: e, in: make([]byte, recordSize)}
	stop := context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Unix(1, 0)) })
	if err = handshake(c); !stop() {
		err = context.Cause(ctx)
	}
	if err != nil {
		conn.Close()
		e.free()
		return nil, fmt.Errorf("TLS handshake: %w", err)
	}
	return c, nil
}

func (c *Conn) use(psk fabrics.PSK) error {
	if err := psk.Validate(); err != nil {
		return err
	}
	c.identity = psk.Identity
	return c.engine.use(psk)
}

// handshake goes on until it has ended, or a server has to choose its key.
func (c *Conn) handshake() error {
	for {
		err := c.engine.handshake()
		sendErr := c.send() // which after a failure is an alert
		switch {
		case err != nil && !errors.Is(err, errWantInput):
			return err
		case err == nil || sendErr != nil:
			return sendErr
		}
		if err := c.receive(); err != nil {
			return err
		}
	}
}

// parseOffers returns the identities of NVMe in the extension pre_shared_key
// (RFC 8446 §4.2.11). OpenSSL judges whether it is well formed.
func parseOffers(extension []byte) (offers []fabrics.PSKIdentity) {
	const ticketAge = 4
	list, _ := cutVector(extension)
	for len(list) > 0 && len(offers) < maxOffers {
		text, rest := cutVector(list)
		if id, err := fabrics.ParsePSKIdentity(string(text)); err == nil {
			offers = append(offers, id)
		}
		list = rest[min(ticketAge, len(rest)):]
	}
	return offers
}

// cutVector splits b after a vector with a 16-bit length. It returns nothing if b
// is too short.
func cutVector(b []byte) (vector, rest []byte) {
	if len(b) < 2 || len(b)-2 < int(binary.BigEndian.Uint16(b)) {
		return nil, nil
	}
	end := 2 + int(binary.BigEndian.Uint16(b))
	return b[2:end], b[end:]
}

func choose(ctx context.Context, offers []fabrics.PSKIdentity, remote netip.AddrPort, keys fabrics.PSKFunc) (fabrics.PSK, error) {
	for _, id := range offers {
		known, err := keys(ctx, fabrics.Association{Host: id.Host, Subsystem: id.Subsystem, Remote: remote})
		if err != nil {
			return fabrics.PSK{}, fmt.Errorf("look up the key %q: %w", id, err)
		}
		for _, psk := range known {
			if psk.Identity == id {
				return psk, nil
			}
		}
	}
	return fabrics.PSK{}, fmt.Errorf("%w for the identities %q", fabrics.ErrNoSecret, offers)
}
