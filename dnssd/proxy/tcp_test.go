package proxy

import (
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// connect returns a server and a client's connection to it, in simulated time.
func connect(t *testing.T) (*Server, *dns.Conn) {
	s := newServer(t, new(fakeLink), Config{})
	client, server := net.Pipe()
	s.wg.Go(func() { s.serveConn(server) })
	return s, &dns.Conn{Conn: client}
}

func TestTCPAnswersOutOfOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, conn := connect(t)
		start := time.Now()
		require.NoError(t, conn.WriteMsg(newQuery("nobody.Rack 1.test", dns.TypeA)))
		require.NoError(t, conn.WriteMsg(newQuery("_dns-update._udp.Rack 1.test", dns.TypeSRV)))
		for _, want := range []time.Duration{0, fullWait} {
			reply, err := conn.ReadMsg()
			require.NoError(t, err)
			assertNegative(t, reply)
			assert.Equal(t, want, time.Since(start))
		}
		_, err := conn.ReadMsg()
		assert.ErrorIs(t, err, io.EOF)
		assert.Equal(t, idleTimeout, time.Since(start))
	})
}

func TestTCPBadMessageAndClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, conn := connect(t)
		q := newQuery("nobody.Rack 1.test", dns.TypeA)
		packed, err := q.Pack()
		require.NoError(t, err)
		_, err = conn.Write(packed[:15])
		require.NoError(t, err)
		reply, err := conn.ReadMsg()
		require.NoError(t, err)
		assert.Equal(t, dns.RcodeFormatError, reply.Rcode)
		assert.Equal(t, q.Id, reply.Id)

		start := time.Now()
		require.NoError(t, conn.WriteMsg(q))
		time.AfterFunc(time.Second/2, func() { s.Close() })
		reply, err = conn.ReadMsg()
		require.NoError(t, err)
		assert.Equal(t, dns.RcodeServerFailure, reply.Rcode)
		_, err = conn.ReadMsg()
		assert.ErrorIs(t, err, io.EOF)
		assert.Equal(t, time.Second/2, time.Since(start))
	})
}

func TestTCPClientThatDoesNotRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, conn := connect(t)
		start, q := time.Now(), newQuery("Rack 1.test", dns.TypeSOA)
		for range maxPipelined + 1 {
			require.NoError(t, conn.WriteMsg(q))
		}
		synctest.Wait()
		assert.Equal(t, uint64(maxPipelined), s.Stats().Questions)
		assert.ErrorIs(t, conn.WriteMsg(q), io.ErrClosedPipe)
		assert.Equal(t, writeTimeout, time.Since(start))
	})
}
