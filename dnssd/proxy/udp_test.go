package proxy

import (
	"fmt"
	"math/rand/v2"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
)

func TestBothProtocolsAnswerAlike(t *testing.T) {
	s, err := Listen(t.Context(), "127.0.0.1:0", new(fakeLink), Config{Zone: name("example.org")})
	require.NoError(t, err)
	defer s.Close()
	pack := func(m *dns.Msg) []byte {
		b, err := m.Pack()
		require.NoError(t, err)
		return b
	}
	soa := pack(newQuery("example.org", dns.TypeSOA))
	padded := func(n int) []byte {
		m := newQuery("example.org", dns.TypeSOA).SetEdns0(dnswire.UDPSize, false)
		m.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_PADDING{Padding: make([]byte, n)}}
		return pack(m)
	}
	response := pack(new(dns.Msg).SetReply(newQuery("example.org", dns.TypeSOA)))

	for _, network := range []string{"udp", "tcp"} {
		c, err := net.Dial(network, s.Addr().String())
		require.NoError(t, err)
		defer c.Close()
		require.NoError(t, c.SetDeadline(time.Now().Add(time.Minute)))
		conn := &dns.Conn{Conn: c}
		for _, tt := range []struct {
			packed []byte
			want   int
		}{
			{padded(2 * dnswire.UDPSize), dns.RcodeSuccess},
			{padded(maxRequest), dns.RcodeFormatError},
			{pack(new(dns.Msg).SetUpdate("example.org.")), dns.RcodeNotImplemented},
			{soa[:dnswire.HeaderLen], dns.RcodeFormatError},
			{soa[:dnswire.HeaderLen+3], dns.RcodeFormatError},
			{soa[:len(soa)-2], dns.RcodeFormatError},
			{soa, dns.RcodeSuccess},
		} {
			for _, b := range [][]byte{response, tt.packed} { // the first gets no reply
				_, err = conn.Write(b)
				require.NoError(t, err)
			}
			reply, err := conn.ReadMsg()
			require.NoError(t, err)
			assert.Equal(t, tt.want, reply.Rcode, "%s %.20x", network, tt.packed)
		}
	}
}

// miekg/dns works out a length from escaped text, apart from packing it.
func TestFitHoldsForEscapedNames(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	list := name(`_x._tcp.Rack\.1 é.test`)
	for range 100 {
		m := newQuery(list.String(), dns.TypePTR)
		for i := range 1 << random.IntN(10) {
			instance, err := list.Child(fmt.Sprint(i, strings.Repeat([]string{"a", ".", `\`, "\xff"}[random.IntN(4)], random.IntN(60))))
			require.NoError(t, err)
			m.Answer = append(m.Answer, dnswire.ToRR(dnssd.NewPTR(list, instance)))
		}
		m.Compress = true
		packed, err := m.Pack()
		require.NoError(t, err)
		fit(m, len(packed))
		require.False(t, m.Truncated)
		fit(m, len(packed)-1)
		require.True(t, m.Truncated)
	}
}

func TestBadAddress(t *testing.T) {
	for _, address := range []string{"", "127.0.0.1", "127.0.0.1:", "127.0.0.1:dns", "127.0.0.1:65536"} {
		_, err := Listen(t.Context(), address, new(fakeLink), Config{Zone: name("example.org")})
		assert.ErrorIs(t, err, dnssd.ErrInvalid, address)
		assert.ErrorContains(t, err, "give HOST:PORT", address)
	}
}
