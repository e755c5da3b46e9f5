package unicast

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// lifeOfServices has one client publish n services, check them once and withdraw
// them one by one. It returns the bytes that went either way.
func lifeOfServices(t testing.TB, n int, ownHosts bool) (bytes int) {
	// The zone is kept in maps, so that the server's cost does not grow with it.
	f, sets := newFake(t, ""), make(map[dns.Question]map[string]dns.RR)
	f.setHook(func(r *request) {
		r.reply.Rcode, r.apply, f.requests = dns.RcodeSuccess, false, nil
		for _, rr := range r.Ns {
			h := rr.Header()
			q, data := dns.Question{Name: h.Name, Qtype: h.Rrtype, Qclass: dns.ClassINET}, strings.TrimPrefix(rr.String(), h.String())
			switch {
			case h.Class == dns.ClassANY:
				delete(sets, q)
			case h.Class == dns.ClassNONE:
				delete(sets[q], data)
			case sets[q] == nil:
				sets[q] = map[string]dns.RR{data: rr}
			default:
				sets[q][data] = rr
			}
		}
		if set := sets[r.Question[0]]; len(set) > 0 {
			r.reply.Answer, r.reply.Ns = slices.Collect(maps.Values(set)), nil
		}
		r.Compress = true
		bytes += r.Len()
		r.mangle = func(reply []byte) []byte { bytes += len(reply); return reply }
	})
	c := f.client()
	var all []dnssd.Publication
	for i := range n {
		s := dnssd.Service{Instance: fmt.Sprintf("port1-sn%06d-array", i), Type: dnssd.Type{Name: "x"}, Port: 8009}
		if ownHosts {
			s.Host = dnssd.MustParseName(fmt.Sprintf("array%06d", i))
		}
		p, err := c.Publish(t.Context(), s)
		require.NoError(t, err)
		all = append(all, p)
	}
	c.publisher.audit(t.Context())
	require.EqualValues(t, n, c.Stats().Updates)
	for _, p := range all {
		require.NoError(t, p.Close())
	}
	require.NoError(t, c.Close())
	return bytes
}

func TestBytesGrowWithTheServices(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		assert.Less(t, lifeOfServices(t, 300, false), 12*lifeOfServices(t, 30, false))
	})
}

// A client that does not read a list for every service still stops at the last that fits.
func TestAListFillsUpExactly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const others, room = 800, maxListSize / (15 + 63)
		var zone strings.Builder
		for i := range others {
			fmt.Fprintf(&zone, "_x._tcp PTR %063d._x._tcp\n", i)
		}
		c := newFake(t, zone.String()).client()
		for i := others; i <= room; i++ {
			_, err := c.Publish(t.Context(), dnssd.Service{Instance: fmt.Sprintf("%063d", i), Type: dnssd.Type{Name: "x"}, Port: 1})
			assert.Equal(t, i == room, errors.Is(err, ErrRecordLimit), "%d: %v", i, err)
		}
	})
}
