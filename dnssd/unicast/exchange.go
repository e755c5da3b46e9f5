package unicast

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/nvmfkit/nvmfkit/internal/dnswire"
	"github.com/nvmfkit/nvmfkit/internal/wait"
)

// retransmit is the wait before a datagram is sent again. [Config.Timeout] ends the tries.
var retransmit = wait.Backoff{First: 300 * time.Millisecond, Limit: time.Minute}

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
	for tries := 1; ; tries++ {
		if err := conn.SetDeadline(time.Now().Add(retransmit.After(tries))); err != nil {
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

// exchangeTCP leaves only the framing to [dns.Conn]. Its methods for messages would
// accept a reply without a signature, and lose the bytes that one covers.
func exchangeTCP(conn net.Conn, m *dns.Msg, packed []byte) (reply, error) {
	stream := dns.Conn{Conn: conn}
	if _, err := stream.Write(packed); err != nil {
		return reply{}, err
	}
	b, err := stream.ReadMsgHeader(nil)
	if errors.Is(err, dns.ErrShortRead) {
		return reply{}, errMalformed
	} else if err != nil {
		return reply{}, err
	}
	return readReply(b, m)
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
