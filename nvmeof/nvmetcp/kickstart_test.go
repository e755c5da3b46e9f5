package nvmetcp

import (
	"context"
	"io"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func TestKickstart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			verdict error
			got     KickstartRequest
			answer  context.Context
		)
		r := newRig(t, ServerConfig{NQN: testNQN, Kickstart: func(ctx context.Context, p Peer, req KickstartRequest) error {
			assert.Equal(t, Peer{Remote: clientAddr, Local: serverAddr}, p)
			got, answer = req, ctx
			return verdict
		}})
		v6 := netip.MustParseAddrPort("[2001:db8::7]:8009")
		req := KickstartRequest{Addrs: []netip.AddrPort{netip.AddrPortFrom(netip.Addr{}, 8010), v6}, Entries: 70000}
		cfg := ClientConfig{DialContext: r.listener.dial}
		for i := range 4 {
			cfg.HeaderDigest, cfg.DataDigest = i&1 != 0, i&2 != 0
			nqn, err := Kickstart(t.Context(), serverAddr, cfg, req)
			require.NoError(t, err)
			assert.EqualValues(t, testNQN, nqn)
			assert.Equal(t, KickstartRequest{[]netip.AddrPort{netip.AddrPortFrom(clientAddr.Addr(), 8010), v6}, 65535}, got)
			synctest.Wait()
			assert.ErrorIs(t, answer.Err(), context.Canceled)
		}
		for given, seen := range map[error]error{io.EOF: ErrDenied, ErrNoResources: ErrNoResources} {
			verdict = given
			_, err := Kickstart(t.Context(), serverAddr, cfg, req)
			assert.ErrorIs(t, err, seen)
		}
		for _, addrs := range [][]netip.AddrPort{nil, {{}}, {netip.MustParseAddrPort("[::]:8009")}, slices.Repeat([]netip.AddrPort{v6}, 65)} {
			_, err := Kickstart(t.Context(), serverAddr, cfg, KickstartRequest{Addrs: addrs})
			assert.ErrorIs(t, err, fabrics.ErrInvalid)
		}

		cfg.DialContext = newRig(t, ServerConfig{}).listener.dial
		_, err := Kickstart(t.Context(), serverAddr, cfg, req)
		assert.ErrorContains(t, err, "unsupported parameter")
	})
}

func TestKickstartRecords(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, ServerConfig{NQN: testNQN, Kickstart: func(context.Context, Peer, KickstartRequest) error { return nil }})
		ask := func(count int, records []byte) puppet {
			h := r.open()
			_, err := h.initiate(framing{}, flagKickstart)
			require.NoError(t, err)
			h.put(pduKDReq, 0, []byte{byte(count)}, records)
			return h
		}
		good := kickstartRecord(3, 1, "8009", "192.0.2.7")
		for name, c := range map[string]struct {
			records []byte
			want    []byte // KSSTAT and FAILRSN
		}{
			"RDMA beside TCP": {slices.Concat(kickstartRecord(1, 1, "4420", "192.0.2.7"), good), []byte{1, 0}},
			"none":            {nil, []byte{2, 1 << 1}},
			"RDMA alone":      {kickstartRecord(1, 1, "4420", "192.0.2.7"), []byte{2, 1 << 2}},
			"family":          {kickstartRecord(3, 4, "8009", "192.0.2.7"), []byte{2, 1 << 3}},
			"wrong family":    {kickstartRecord(3, 2, "8009", "192.0.2.7"), []byte{2, 1 << 4}},
			"host name":       {kickstartRecord(3, 1, "8009", "example.org"), []byte{2, 1 << 4}},
			"wildcard":        {kickstartRecord(3, 1, "8009", "0.0.0.0"), []byte{2, 1 << 4}},
			"service":         {kickstartRecord(3, 1, "http", "192.0.2.7"), []byte{2, 1 << 5}},
		} {
			p, _ := ask(len(c.records)/kickstartRecordLen, c.records).get(pduKDResp)
			assert.Equal(t, c.want, p.header[commonLen:], name)
		}
		ask(2, good).terminated(fatalHeaderField, offKickstartRecords)
	})

	addrs, err := parseKickstart(kickstartRecord(3, 2, "", "fe80::7%theirs"), netip.MustParseAddr("fe80::9%ours"))
	require.NoError(t, err)
	assert.Equal(t, "[fe80::7%ours]:8009", addrs[0].String())
}

// An early prototype expects a status of zero, and a length of 274 without
// digests.
func TestKickstartResponseOfPrototype(t *testing.T) {
	b := append([]byte{0x0b, 0, 10, 0, 0x12, 1, 0, 0, 0, 0}, make([]byte, 264)...)
	copy(b[10:], testNQN)
	nqn, err := newStream(newTape(b), false, time.Hour).kickstart(KickstartRequest{})
	require.NoError(t, err)
	assert.EqualValues(t, testNQN, nqn)
}
