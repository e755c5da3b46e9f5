package engine

import (
	"fmt"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/medium"
)

// A referee holds every packet that a node sends to the rules that apply to all
// of them. It reads them with miekg/dns, not with the codec that wrote them.
type referee struct {
	t       testing.TB
	sent    map[string]Time // when each node last multicast each record in each lane
	probeAt Time            // when anyone last probed
}

func newReferee(t testing.TB) *referee {
	return &referee{t: t, sent: make(map[string]Time), probeAt: longAgo}
}

const topBit = 1 << 15

func (r *referee) check(now Time, from *node, p medium.Packet) *dns.Msg {
	t, m := r.t, new(dns.Msg)
	if err := m.Unpack(p.Data); from == nil && err != nil {
		return nil
	} else if err != nil {
		require.NoError(t, err, "%x", p.Data)
	}
	if len(m.Ns) > 0 {
		r.probeAt = now
	}
	if from == nil {
		return m
	}
	records := append(append(append([]dns.RR(nil), m.Answer...), m.Ns...), m.Extra...)
	legacy, size := p.Dst.Port() != medium.Port, len(p.Data)+headerLen[medium.FamilyOf(p.Dst.Addr())]
	assert.EqualValues(t, medium.Port, p.Src.Port(), "§5.2, §6: source port")
	assert.True(t, size <= from.ports[p.Link-1].MTU || len(records) == 1 && size <= 9000, "§17: %d bytes in %d records", size, len(records))
	assert.Equal(t, dns.MsgHdr{Id: m.Id, Response: m.Response, Authoritative: m.Response, Truncated: m.Truncated}, m.MsgHdr, "§18: header")
	assert.True(t, legacy || m.Id == 0, "§18.1: ID")
	assert.True(t, legacy || !m.Response || !m.Truncated && len(m.Question) == 0, "§6, §18.5: a response has no questions and no TC")
	assert.True(t, m.Response || p.Dst.Addr().IsMulticast(), "§5.2: queries are multicast")

	for _, rr := range records {
		h := *rr.Header()
		if h.Rrtype == dns.TypeOPT {
			continue
		}
		shared := h.Rrtype == dns.TypePTR && dns.IsSubDomain("local.", h.Name)
		assert.Equal(t, m.Response && !legacy && !shared && h.Ttl > 0, h.Class&topBit != 0, "§10.2: cache-flush bit of %v", rr)
		assert.True(t, !legacy || h.Ttl <= 10, "§6.7: TTL of %v", rr)
		if !m.Response || !p.Dst.Addr().IsMulticast() {
			continue
		}
		key := fmt.Sprint(from.id, p.Link, p.Dst, h.Name, h.Rrtype, rr.String()[len(h.String()):])
		least := time.Second
		if now-r.probeAt < time.Second {
			least = 250 * time.Millisecond
		}
		if last, ok := r.sent[key]; ok && h.Ttl > 0 {
			assert.GreaterOrEqual(t, now-last, least, "§6: %v is multicast again too soon, at %v", rr, now)
		}
		if r.sent[key] = now; h.Ttl == 0 {
			delete(r.sent, key)
		}
	}
	return m
}

// watch has the referee check all packets of w.
func (r *referee) watch(w *world) {
	w.onSend = func(from *node, _ string, p medium.Packet) bool {
		r.check(w.now, from, p)
		return false
	}
}
