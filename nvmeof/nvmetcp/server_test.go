package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func acceptAll(context.Context, Peer, Registration) error { return nil }

func TestBadServerConfig(t *testing.T) {
	for field, configs := range map[string][]ServerConfig{
		"NQN":         {{NQN: "target-1"}, {Kickstart: func(context.Context, Peer, KickstartRequest) error { return nil }}},
		"Role":        {{Role: 3}},
		"Model":       {{Model: strings.Repeat("m", 41)}, {Model: "a\nb"}},
		"Serial":      {{Serial: strings.Repeat("s", 21)}, {Serial: "é"}},
		"Firmware":    {{Firmware: "10.4.2-rc"}},
		"MaxConns":    {{MaxConns: -1}, {MaxConns: 0xfff0}},
		"MaxEntries":  {{MaxEntries: -1}, {MaxEntries: 1 << 20}},
		"Timeout":     {{Timeout: -1}},
		"IdleTimeout": {{IdleTimeout: -1}},
	} {
		for _, cfg := range configs {
			_, err := NewServer(cfg)
			assert.ErrorIs(t, err, fabrics.ErrInvalid, "%+v", cfg)
			assert.ErrorContains(t, err, " "+field)
		}
	}
	newRig(t, ServerConfig{Model: strings.Repeat("m", 40), Serial: strings.Repeat("s", 20), Firmware: "10.4.2-r"})
}

func TestSetEntries(t *testing.T) {
	entries := volumes(2)
	entries[0].Attributes = []fabrics.Attribute{{Type: 0xff00, Value: []byte("abcd")}}
	r := newRig(t, ServerConfig{MaxEntries: 3}, entries...)
	entries[0].Attributes[0].Value[0] = 'X'

	assert.ErrorIs(t, r.SetEntries(volumes(4)), ErrNoResources)
	for _, addr := range []string{"0.0.0.0:4420", "[::]:4420", "192.0.2.1:0"} {
		entries[1].Addr = netip.MustParseAddrPort(addr)
		assert.ErrorIs(t, r.SetEntries(entries), fabrics.ErrInvalid)
	}
	got := entriesOf(t, r.dial(ClientConfig{}), LogOptions{})
	require.Len(t, got, 2)
	assert.Equal(t, "abcd", string(got[0].Attributes[0].Value))
}

func TestGenerationOutlivesARestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		before := newRig(t, ServerConfig{}, volumes(1)...).logs.Entries.Generation()
		time.Sleep(time.Millisecond)
		assert.Greater(t, newRig(t, ServerConfig{}, volumes(2)...).logs.Entries.Generation(), before)
	})
}

func TestConnectHooks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var verdict error
		came, went := make(chan Peer, 9), make(chan Peer, 9)
		r := newRig(t, ServerConfig{
			Admit:        func(_ context.Context, p Peer) error { came <- p; return verdict },
			Disconnected: func(p Peer) { went <- p },
		})
		c := r.dial(ClientConfig{Host: fabrics.Host{NQN: testHost.NQN}, Role: fabrics.DDC})
		want := Peer{Remote: clientAddr, Local: serverAddr, Host: testHost, ControllerID: 1, Discovery: true, Persistent: true}
		assert.Equal(t, want, <-came)
		assert.Equal(t, clientAddr, c.LocalAddr())
		c.Close()
		assert.Equal(t, want, <-went)

		r.dial(ClientConfig{})
		for given, seen := range map[error]error{io.EOF: ErrDenied, fmt.Errorf("x: %w", ErrNoResources): ErrNoResources} {
			verdict = given
			_, err := r.tryDial(ClientConfig{})
			assert.ErrorIs(t, err, seen)
		}
		r.Close()
		assert.Len(t, went, 1, "only the admitted peer, and before Close returns")
	})
}

func TestBadConnect(t *testing.T) {
	r := newRig(t, ServerConfig{})
	for name, c := range map[string]struct {
		change func(sqe *nvme.SQE, data []byte)
		status nvme.Status
		result uint64
	}{
		"format":        {func(s *nvme.SQE, _ []byte) { s[40] = 1 }, 0x180, 0},
		"I/O queue":     {func(s *nvme.SQE, _ []byte) { s[42] = 1 }, 0x182, 42},
		"no queue":      {func(s *nvme.SQE, _ []byte) { s[44] = 0 }, 0x182, 44},
		"huge queue":    {func(s *nvme.SQE, _ []byte) { s[45] = 1 }, 0x182, 44},
		"static":        {func(_ *nvme.SQE, d []byte) { d[16] = 0 }, 0x182, 1<<16 | 16},
		"subsystem":     {func(_ *nvme.SQE, d []byte) { d[256] = 'N' }, 0x182, 1<<16 | 256},
		"empty host":    {func(_ *nvme.SQE, d []byte) { d[512] = 0 }, 0x182, 1<<16 | 512},
		"host, newline": {func(_ *nvme.SQE, d []byte) { d[515] = '\n' }, 0x182, 1<<16 | 512},
	} {
		sqe, data := connectSQE(0), connectData()
		c.change(&sqe, data)
		cqe, _ := r.greet(framing{}).do(sqe, data)
		assert.Equal(t, c.status|nvme.DNR, cqe.Status(), name)
		assert.Equal(t, c.result, cqe.Result(), name)
	}
}

func TestOrderOfStartUp(t *testing.T) {
	h := newRig(t, ServerConfig{}).greet(framing{})
	status := func(sqe nvme.SQE, data []byte) nvme.Status {
		cqe, _ := h.do(sqe, data)
		return cqe.Status().Code()
	}
	csts := func(cc nvme.CC) uint64 {
		h.ok(nvme.PropertySet(nvme.PropCC, uint64(cc)), nil)
		v, _ := h.ok(nvme.PropertyGet(nvme.PropCSTS), nil)
		return v
	}
	read := getLogSQE(nvme.GetLog{ID: nvme.LogDiscovery, Len: 16})
	assert.Equal(t, nvme.StatusSequence, status(nvme.PropertyGet(nvme.PropCAP), nil))
	assert.Equal(t, nvme.StatusSequence, status(read, nil))
	h.ok(connectSQE(0), connectData())
	assert.Equal(t, nvme.StatusSequence, status(connectSQE(0), connectData()))
	assert.Equal(t, nvme.StatusSequence, status(read, nil))
	assert.EqualValues(t, 0b0001, csts(nvme.CCEnable))
	h.ok(read, nil)
	assert.EqualValues(t, 0b1001, csts(nvme.CCEnable|nvme.CCShutdown))
	assert.EqualValues(t, 0, csts(0))
	assert.Equal(t, nvme.StatusSequence, status(read, nil))
}

func TestQueueHead(t *testing.T) {
	r := newRig(t, ServerConfig{})
	h := r.enabled(framing{}, 0)
	for i := 3; i < 70; i++ {
		cqe, _ := h.do(nvme.NewSQE(nvme.OpKeepAlive), nil)
		require.EqualValues(t, i%32, cqe.SQHD())
	}
	sqe := withData(nvme.Connect{SQSize: 31, NoFlowControl: true}.SQE(), nvme.SGLInCapsule, nvme.ConnectDataSize)
	cqe, _ := r.greet(framing{}).do(sqe, connectData())
	assert.EqualValues(t, 0xffff, cqe.SQHD())
}

func TestFeatures(t *testing.T) {
	h := newRig(t, ServerConfig{}).enabled(framing{}, 1500*time.Millisecond)
	get := func(f nvme.Feature) uint64 {
		v, _ := h.ok(nvme.SQE{0: byte(nvme.OpGetFeatures), 40: byte(f)}, nil)
		return v
	}
	assert.EqualValues(t, 2000, get(nvme.FeatureKeepAlive))
	assert.EqualValues(t, uint64(1<<31), get(nvme.FeatureEvents))
	h.ok(nvme.SetFeature(nvme.FeatureKeepAlive, 60000), nil)
	h.ok(nvme.SetFeature(nvme.FeatureEvents, 1<<30), nil)
	assert.EqualValues(t, 60000, get(nvme.FeatureKeepAlive))
	assert.EqualValues(t, 1<<30, get(nvme.FeatureEvents))
}

func TestBadCommandFailsAlone(t *testing.T) {
	h := newRig(t, ServerConfig{Register: acceptAll}, volumes(1)...).enabled(framing{headerDigest: true, dataDigest: true}, 0)
	with := func(sqe nvme.SQE, offset int, v byte) nvme.SQE { sqe[offset] = v; return sqe }
	read, dim := getLogSQE(nvme.GetLog{ID: nvme.LogDiscovery, Len: 16}), nvme.NewSQE(nvme.OpDIM)
	for name, c := range map[string]struct {
		sqe  nvme.SQE
		data int
		want nvme.Status
	}{
		"unknown, with data in the capsule": {withData(nvme.NewSQE(0x29), nvme.SGLInCapsule, 8192), 8192, nvme.StatusInvalidOpcode},
		"unknown, with data to fetch":       {withData(nvme.NewSQE(0x29), nvme.SGLTransport, 9000), 0, nvme.StatusInvalidOpcode},
		"disconnect":                        {nvme.NewFabricsSQE(nvme.FabricsDisconnect), 0, nvme.StatusInvalidOpcode},
		"fused":                             {with(read, 1, 0x41), 0, nvme.StatusInvalidField},
		"unknown log":                       {with(read, 40, 0x72), 0, nvme.StatusInvalidLogPage},
		"unaligned offset":                  {with(read, 48, 2), 0, nvme.StatusInvalidField},
		"offset past the end":               {with(read, 49, 9), 0, nvme.StatusInvalidField},
		"offset near 2^64":                  {with(read, 55, 0xff), 0, nvme.StatusInvalidField},
		"16 GiB read":                       {with(read, 45, 0xff), 0, nvme.StatusInvalidField},
		"buffer too small":                  {with(read, 32, 8), 0, nvme.StatusSGLLength},
		"read into the capsule":             {with(read, 39, 1), 0, nvme.StatusSGLType},
		"identify a namespace":              {withData(nvme.Identify(nvme.CNSNamespace, 1), nvme.SGLTransport, 4096), 0, nvme.StatusInvalidField},
		"narrow CAP":                        {with(nvme.PropertyGet(nvme.PropCAP), 40, 0), 0, nvme.StatusInvalidField},
		"write VS":                          {nvme.PropertySet(nvme.PropVS, 1), 0, nvme.StatusInvalidField},
		"unknown event":                     {nvme.SetFeature(nvme.FeatureEvents, 1), 0, nvme.StatusInvalidField},
		"saved feature":                     {with(nvme.SetFeature(nvme.FeatureEvents, 0), 43, 0x80), 0, nvme.StatusNotSaveable},
		"DIM longer than its capsule":       {withData(dim, nvme.SGLInCapsule, 2048), 1024, nvme.StatusSGLLength},
		"DIM outside its capsule":           {with(withData(dim, nvme.SGLInCapsule, 4), 31, 0xff), 4, nvme.StatusSGLOffset},
		"DIM over the limit":                {withData(dim, nvme.SGLTransport, maxTransfer+4), 0, nvme.StatusInvalidField},
		"DIM by RDMA":                       {withData(dim, nvme.SGLKeyed, 2048), 0, nvme.StatusSGLType},
		"DIM of zeros":                      {withData(dim, nvme.SGLInCapsule, 2048), 2048, nvme.StatusInvalidField},
	} {
		cqe, _ := h.do(c.sqe, make([]byte, c.data))
		assert.Equal(t, c.want|nvme.DNR, cqe.Status(), name)
		h.ok(read, nil)
	}
}

func TestFilterBelongsToItsEntries(t *testing.T) {
	only := func(n int) func(Peer, LogOptions) func(int) bool {
		return func(Peer, LogOptions) func(int) bool { return func(i int) bool { return i == n || i == 3 } }
	}
	all := volumes(4)
	meanwhile := make(chan func(), 1)
	r := newRig(t, ServerConfig{Filter: func(Peer, LogOptions) func(fabrics.Entry) bool {
		if len(meanwhile) > 0 {
			(<-meanwhile)()
		}
		return func(e fabrics.Entry) bool { return e.NQN != all[3].NQN }
	}})
	require.NoError(t, r.SetFilteredEntries(all, only(0)))
	meanwhile <- func() { assert.NoError(t, r.SetFilteredEntries(all[1:], only(1))) }
	_, data := r.enabled(framing{}, 0).ok(getLogSQE(nvme.GetLog{ID: nvme.LogDiscovery, Len: 4096}), nil)
	assert.EqualValues(t, 1, le.Uint64(data[8:]))
	assert.Contains(t, string(data), string(all[0].NQN), "the read had begun before the change")

	c := r.dial(ClientConfig{})
	assert.Equal(t, all[2:3], entriesOf(t, c, LogOptions{}))
	before := r.logs.Entries.Generation()
	require.NoError(t, r.SetFilteredEntries(all[1:], only(0)))
	assert.Equal(t, all[1:2], entriesOf(t, c, LogOptions{}))
	assert.Greater(t, r.logs.Entries.Generation(), before)
	require.NoError(t, r.SetEntries(all[1:]))
	assert.Equal(t, all[1:3], entriesOf(t, c, LogOptions{}))
}

func TestFilter(t *testing.T) {
	all := volumes(4)
	r := newRig(t, ServerConfig{
		Filter: func(p Peer, o LogOptions) func(fabrics.Entry) bool {
			if o.All && p.Host == testHost {
				return nil
			}
			return func(e fabrics.Entry) bool { return e.NQN != all[0].NQN }
		},
		PortFilter: func(p Peer) func(fabrics.Entry) bool {
			return func(e fabrics.Entry) bool { return e.Addr.Addr() == p.Local.Addr() }
		},
		HostFilter: func(p Peer, _ LogOptions) func(fabrics.HostEntry) bool {
			return func(e fabrics.HostEntry) bool { return e.Host == p.Host }
		},
	}, all...)
	require.NoError(t, r.SetHostEntries([]fabrics.HostEntry{hostEntry()}))
	trusted, stranger := r.dial(ClientConfig{Host: testHost}), r.dial(ClientConfig{})
	for _, c := range []struct {
		client         *Client
		asked, honored LogOptions
		want           []fabrics.Entry
	}{
		{trusted, LogOptions{}, LogOptions{}, all[1:]},
		{trusted, LogOptions{All: true}, LogOptions{All: true}, all},
		{trusted, LogOptions{true, true}, LogOptions{true, true}, []fabrics.Entry{all[0], all[2]}},
		{stranger, LogOptions{All: true}, LogOptions{}, all[1:]},
		{stranger, LogOptions{true, true}, LogOptions{PortLocal: true}, all[2:3]},
		{newRig(t, ServerConfig{Role: fabrics.CDC}, all...).dial(ClientConfig{}), LogOptions{PortLocal: true}, LogOptions{}, all},
	} {
		log, err := c.client.ReadLog(t.Context(), c.asked)
		require.NoError(t, err)
		assert.Equal(t, c.want, log.Entries)
		assert.Equal(t, c.honored, log.Honored)
	}
	for c, want := range map[*Client]int{trusted: 1, stranger: 0} {
		log, err := c.ReadHostLog(t.Context(), LogOptions{All: true})
		require.NoError(t, err)
		assert.Len(t, log.Entries, want)
	}
}

func TestEventIsMaskedUntilRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, ServerConfig{})
		h, request := r.enabled(framing{}, time.Hour), nvme.NewSQE(nvme.OpAsyncEvent)
		request.SetCID(9)
		require.NoError(t, r.SetEntries(volumes(1)))
		result, _ := h.ok(request, nil)
		assert.EqualValues(t, 0x0070f002, result, "a change waits for a request")

		for range maxEventRequests {
			h.put(pduCommand, 0, request[:], nil)
		}
		cqe, _ := h.do(request, nil)
		assert.Equal(t, nvme.StatusEventLimit, cqe.Status().Code())

		h.ok(getLogSQE(nvme.GetLog{ID: nvme.LogDiscovery, Len: 8, Retain: true}), nil)
		require.NoError(t, r.SetEntries(volumes(2)))
		require.NoError(t, r.SetHostEntries([]fabrics.HostEntry{hostEntry()}))
		assert.EqualValues(t, 1, r.Stats().Events, "one log is masked and the other not enabled")

		// This unmasks the event but does not show the host the new generation.
		tail := getLogSQE(nvme.GetLog{ID: nvme.LogDiscovery, Offset: 1024, Len: 8})
		h.put(pduCommand, 0, tail[:], nil)
		first, _ := h.response()
		second, _ := h.response()
		assert.ElementsMatch(t, []uint64{0, 0x0070f002}, []uint64{first.Result(), second.Result()})

		h.ok(nvme.PropertySet(nvme.PropCC, 0), nil)
		r.Refresh()
		assert.EqualValues(t, 2, r.Stats().Events, "a reset drops the requests")
	})
}

func TestHostThatNeverClearsRAE(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, ServerConfig{})
		h := r.enabled(framing{}, time.Hour)
		for n := 1; n <= 3; n++ {
			require.NoError(t, r.SetEntries(volumes(n)))
			result, _ := h.ok(nvme.NewSQE(nvme.OpAsyncEvent), nil)
			require.EqualValues(t, nvme.EventDiscovery, result)
			for i := range uint64(1 + n) {
				require.NotZero(t, r.sessions[1].events.masked)
				h.ok(getLogSQE(nvme.GetLog{ID: nvme.LogDiscovery, Offset: i * 1024, Len: 1024, Retain: true}), nil)
			}
		}
	})
}

func TestMaxConns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, ServerConfig{MaxConns: 2})
		r.lastID = nvme.MaxControllerID - 1
		first, second := r.dial(ClientConfig{}), r.dial(ClientConfig{})
		assert.EqualValues(t, []uint16{0xffef, 1}, []uint16{first.Controller().ID, second.Controller().ID})
		_, err := r.tryDial(ClientConfig{})
		assert.Error(t, err)
		assert.Equal(t, ServerStats{Conns: 2, Accepted: 2, Refused: 1}, r.Stats())
		first.Close()
		synctest.Wait()
		r.dial(ClientConfig{})
	})
}

// A failingListener returns each of its errors in turn.
type failingListener struct {
	*pipeListener
	errs []error
}

func (l *failingListener) Accept() (net.Conn, error) {
	err := l.errs[0]
	l.errs = l.errs[1:]
	return nil, err
}

func TestServeOutlastsAShortageOfDescriptors(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, fatal := newRig(t, ServerConfig{}), errors.New("unplugged")
		shortage := &net.OpError{Op: "accept", Err: os.NewSyscallError("accept", syscall.EMFILE)}
		assert.ErrorIs(t, r.Serve(&failingListener{newPipeListener(), []error{shortage, shortage, fatal}}), fatal)
		r.Close()
		assert.ErrorIs(t, r.Serve(newPipeListener()), net.ErrClosed)
	})
}
