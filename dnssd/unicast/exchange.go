package unicast

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/nvmfkit/nvmfkit/internal/dnswire"
)

const (
	// udpSize fits any IPv6 path without fragments.
	udpSize = 1232

	// firstRetransmit is the wait before a datagram is sent again. It doubles.
	firstRetransmit = 300 * time.Millisecond
)

// A reply is a message as it was read, and its bytes, which a signature covers.
type reply struct {
	*dns.Msg
	packed []byte
}

// exchange sends packed, the bytes of m, and waits for the reply to it. Its error
// wraps ErrUnreachable or ErrBadReply, or is the cause of the end of ctx.
func (c *Client) exchange(ctx context.Context, network, server string, m *dns.Msg, packed []byte) (reply, error) {
	limited, cancel := context.WithTimeout(ctx, c.cfg.Timeout)
	defer cancel()
	var r reply
	conn, err := c.cfg.DialContext(limited, network, server)
	if err == nil {
		defer conn.Close()
		// Only closing the connection makes a read heed a cancellation.
		defer context.AfterFunc(limited, func() { conn.Close() })()
		if network == "udp" {
			r, err = exchangeUDP(conn, m, packed)
		} else {
			r, err = exchangeTCP(conn, m, packed)
		}
	}
	if err == nil {
		return r, nil
	} else if ctx.Err() != nil {
		return reply{}, context.Cause(ctx)
	}
	c.failures.Add(1)
	if errors.Is(err, ErrBadReply) {
		return reply{}, err
	} else if limited.Err() != nil {
		err = os.ErrDeadlineExceeded // not net.ErrClosed, which would end a browse
	}
	return reply{}, fmt.Errorf("%w over %s (%w): check its address, and that it runs and can be reached", ErrUnreachable, strings.ToUpper(network), err)
}

// exchangeUDP goes on until it has a reply or conn fails. It skips datagrams that
// are not the reply, since anyone can send those (RFC 5452 §9.1).
func exchangeUDP(conn net.Conn, m *dns.Msg, packed []byte) (reply, error) {
	buf := make([]byte, dns.DefaultMsgSize)
	for wait := firstRetransmit; ; wait *= 2 {
		if err := conn.SetDeadline(time.Now().Add(wait)); err != nil {
			return reply{}, err
		}
		_, err := conn.Write(packed)
		for err == nil {
			var n int
			if n, err = conn.Read(buf); err != nil {
				break
			}
			if r, err := readReply(buf[:n], m); err == nil {
				return r, nil
			} else if n >= 2 && binary.BigEndian.Uint16(buf) == m.Id && errors.Is(err, errMalformed) {
				// It may have been cut on the way, which TCP cures.
				return reply{Msg: &dns.Msg{MsgHdr: dns.MsgHdr{Truncated: true}}}, nil
			}
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return reply{}, err
		}
	}
}

// exchangeTCP frames messages with their length (RFC 1035 §4.2.2).
func exchangeTCP(conn net.Conn, m *dns.Msg, packed []byte) (reply, error) {
	if _, err := conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(packed))), packed...)); err != nil {
		return reply{}, err
	}
	var size [2]byte
	if _, err := io.ReadFull(conn, size[:]); err != nil {
		return reply{}, err
	}
	buf := make([]byte, binary.BigEndian.Uint16(size[:]))
	if _, err := io.ReadFull(conn, buf); err != nil {
		return reply{}, err
	}
	return readReply(buf, m)
}

var errMalformed = fmt.Errorf("%w: it is malformed", ErrBadReply)

// readReply reads b as the reply to m.
func readReply(b []byte, m *dns.Msg) (reply, error) {
	r, err := dnswire.UnpackMsg(b)
	if err != nil {
		return reply{}, fmt.Errorf("%w: %w", errMalformed, err)
	}
	// An error, or the reply to an update (RFC 2136 §3.8), may lack the question.
	same := m.Opcode == dns.OpcodeUpdate || r.Truncated || r.Rcode != dns.RcodeSuccess && r.Rcode != dns.RcodeNameError
	if len(r.Question) > 0 {
		got, want := r.Question[0], m.Question[0]
		same = got.Qtype == want.Qtype && got.Qclass == want.Qclass && strings.EqualFold(got.Name, want.Name)
	}
	if !same || !r.Response || r.Id != m.Id || r.Opcode != m.Opcode {
		return reply{}, fmt.Errorf("%w: it answers another request", ErrBadReply)
	}
	return reply{r, b}, nil
}
