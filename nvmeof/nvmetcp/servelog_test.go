package nvmetcp

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/links"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
)

// read returns part of a log, with RAE clear.
func (p puppet) read(id nvme.LogID, offset, n int) []byte {
	p.t.Helper()
	_, data := p.ok(getLogSQE(nvme.GetLog{ID: id, Offset: uint64(offset), Len: uint64(n)}), nil)
	return data
}

// entries reads a discovery log of n entries with one command.
func (p puppet) entries(n int) []fabrics.Entry {
	p.t.Helper()
	log, err := nvme.ParseLog(p.read(nvme.LogDiscovery, 0, (1+n)*nvme.EntrySize))
	require.NoError(p.t, err)
	return log.Entries
}

func TestReaderFinishesItsGeneration(t *testing.T) {
	const size = 4 * nvme.EntrySize
	for name, body := range map[string][][2]int{
		"in pieces":              {{1024, 2048}, {3072, 1024}},
		"whole, as SPDK does":    {{0, size}},
		"in pieces from the top": {{0, 2048}, {2048, 2048}},
	} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, ServerConfig{}, volumes(3)...)
			h, changes := r.enabled(framing{}, time.Hour), 0
			read := func(offset, n int) []byte {
				defer func() { changes++; require.NoError(t, r.SetEntries(volumes(10+changes))) }()
				return h.read(nvme.LogDiscovery, offset, n)
			}
			header := read(0, 1024)
			want := nvme.MarshalLog(le.Uint64(header), 0, volumes(3))
			for _, part := range body {
				assert.Equal(t, want[part[0]:][:part[1]], read(part[0], part[1]), name)
			}
			assert.Equal(t, header[:8], read(0, 8), name)

			result, _ := h.ok(nvme.NewSQE(nvme.OpAsyncEvent), nil)
			assert.EqualValues(t, nvme.EventDiscovery, result, "it is told of what it missed")
			assert.EqualValues(t, 10+changes, le.Uint64(h.read(nvme.LogDiscovery, 0, 16)[8:]), name)
		})
	}
}

func TestReaderThatPausesStartsOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, ServerConfig{}, volumes(9)...)
		h := r.enabled(framing{}, 0)
		before := h.read(nvme.LogDiscovery, 0, 8)
		require.NoError(t, r.SetEntries(nil))
		time.Sleep(defaultTimeout + time.Second)
		for _, offset := range []int{1024, 5120, 9216} {
			assert.Equal(t, make([]byte, 1024), h.read(nvme.LogDiscovery, offset, 1024))
		}
		assert.NotEqual(t, before, h.read(nvme.LogDiscovery, 0, 8))
	})
}

func TestReaderThatNeverChecksTheHeaderCatchesUp(t *testing.T) {
	r := newRig(t, ServerConfig{}, volumes(1)...)
	h := r.enabled(framing{}, 0)
	read := func() []fabrics.Entry {
		header := h.read(nvme.LogDiscovery, 0, 1024)
		log, err := nvme.ParseLog(append(header, h.read(nvme.LogDiscovery, 1024, int(le.Uint64(header[8:]))*1024)...))
		require.NoError(t, err)
		return log.Entries
	}
	assert.Equal(t, volumes(1), read())
	require.NoError(t, r.SetEntries(volumes(3)[1:]))
	assert.Contains(t, [][]fabrics.Entry{volumes(1), volumes(3)[1:]}, read(), "never a mixture")
	assert.Equal(t, volumes(3)[1:], read())
}

func TestLongRead(t *testing.T) {
	h := newRig(t, ServerConfig{MaxEntries: 3000}, volumes(3000)...).enabled(framing{dataDigest: true}, 0)
	assert.True(t, slices.EqualFunc(volumes(3000), h.entries(3000), fabrics.Entry.Equal))
}

func TestOnlyAnAwarePeerSeesNCC(t *testing.T) {
	marked := volumes(1)
	marked[0].NotConnected = true
	dim := dimData(Registration{Hosts: []fabrics.HostEntry{hostEntry()}})
	for name, c := range map[string]struct {
		forAll bool
		show   func(puppet)
		want   []fabrics.Entry
	}{
		"simple":    {false, func(h puppet) { h.read(nvme.LogEffects, 0, 4096) }, volumes(1)},
		"log 00h":   {false, func(h puppet) { h.read(nvme.LogSupported, 0, 1024) }, marked},
		"DIM":       {false, func(h puppet) { h.ok(withData(nvme.NewSQE(nvme.OpDIM), nvme.SGLInCapsule, len(dim)), dim) }, marked},
		"NCCForAll": {true, func(puppet) {}, marked},
	} {
		h := newRig(t, ServerConfig{NCCForAll: c.forAll, Register: acceptAll}, marked...).enabled(framing{}, 0)
		c.show(h)
		assert.Equal(t, c.want, h.entries(1), name)
	}
	assert.Equal(t, marked, entriesOf(t, newRig(t, ServerConfig{}, marked...).dial(ClientConfig{}), LogOptions{}))
}

func TestOwnEntry(t *testing.T) {
	own := fabrics.Entry{Kind: fabrics.CurrentDiscovery, NQN: testNQN, Transport: fabrics.TCP, Addr: serverAddr, Persistent: true, AdminQueueSize: 32}
	given, otherPort := own, own
	given.DuplicateInfo, otherPort.Addr = true, netip.MustParseAddrPort("192.0.2.2:8009")
	r := newRig(t, ServerConfig{NQN: testNQN, OwnEntry: true}, append(volumes(1), given, otherPort)...)
	want := []fabrics.Entry{own, volumes(1)[0], otherPort}
	assert.Equal(t, want, r.enabled(framing{}, 0).entries(3))
	assert.Equal(t, want, entriesOf(t, r.dial(ClientConfig{}), LogOptions{}))
}

func TestAPortIsALink(t *testing.T) {
	table := &links.Table{Fixed: []netmon.Link{
		{Name: "lo", Loopback: true, Addrs: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/8")}},
		{Name: "a", Addrs: []netip.Prefix{netip.MustParsePrefix("192.0.2.1/24"), netip.MustParsePrefix("2001:db8::1/64")}},
		{Name: "b", Addrs: []netip.Prefix{netip.MustParsePrefix("198.51.100.1/24")}},
	}}
	for pair, want := range map[string]bool{
		"127.0.0.1 127.0.0.2": true, "192.0.2.1 2001:db8::1": true, "192.0.2.1 203.0.113.7": true, "203.0.113.1 192.0.2.1": true,
		"192.0.2.1 198.51.100.1": false, "192.0.2.1 127.0.0.1": false,
	} {
		local, addr, _ := strings.Cut(pair, " ")
		entry := fabrics.Entry{Addr: netip.AddrPortFrom(netip.MustParseAddr(addr), 4420)}
		assert.Equal(t, want, onLinkOf(table, netip.MustParseAddr(local))(entry), pair)
	}
}

func TestMandatoryLogs(t *testing.T) {
	h := newRig(t, ServerConfig{Register: acceptAll}).enabled(framing{}, 0)
	supported := func(page []byte) (ids []int) {
		for i := range len(page) / 4 {
			if le.Uint32(page[4*i:])&1 != 0 {
				ids = append(ids, i)
			}
		}
		return ids
	}
	assert.Equal(t, []int{0, 5, 0x12, 0x70, 0x71}, supported(h.read(0, 0, 1024)))
	assert.Equal(t, []int{2, 6, 8, 9, 0xa, 0xc, 0x18, 0x21, 0x7f}, supported(h.read(5, 0, 4096)))
	assert.Equal(t, []int{0xb, 0xf}, supported(h.read(0x12, 0, 1024)))
	assert.Equal(t, []int{0, 4}, supported(h.read(0x12, 4*0xb, 4096)))

	_, id := h.ok(withData(nvme.Identify(nvme.CNSController, 0), nvme.SGLTransport, nvme.IdentifySize), nil)
	assert.EqualValues(t, 0b110, id[261], "LPA")
	assert.Equal(t, uint32(1<<31), le.Uint32(id[92:]), "OAES bit 30 is reserved")
}

func TestAllEntriesAreOfferedOnlyWhereGranted(t *testing.T) {
	for _, granted := range []bool{false, true} {
		r := newRig(t, ServerConfig{Filter: func(_ Peer, o LogOptions) func(fabrics.Entry) bool {
			if granted && o.All {
				return nil
			}
			return func(fabrics.Entry) bool { return false }
		}})
		if !granted {
			require.NoError(t, r.SetFilteredHostEntries(nil, func(Peer, LogOptions) func(int) bool { return func(int) bool { return false } }))
		}
		page := nvme.SupportedLogs(r.enabled(framing{}, 0).read(nvme.LogSupported, 0, 1024))
		subsystems, _ := page.Lookup(nvme.LogDiscovery)
		hosts, _ := page.Lookup(nvme.LogHostDiscovery)
		assert.Equal(t, granted, subsystems&nvme.LSPAll != 0)
		assert.Equal(t, granted, hosts&nvme.LSPAllHosts != 0)
	}
}

func TestDIMWithFibreChannelEntries(t *testing.T) {
	v := volumes(3)
	for _, c := range []struct {
		task, wantTask Task
		given, want    []fabrics.Entry
		fc             int
	}{
		{Register, Register, v, []fabrics.Entry{v[0], v[2]}, 1},
		{Deregister, Deregister, v, v[1:], 0},
		{Update, Register, v[:2], v[1:2], 0},
		{Update, Deregister, v[:2], v[:1], 1},
		{Register, Register, v[:1], nil, 0},
	} {
		var got Registration
		h := newRig(t, ServerConfig{Register: func(_ context.Context, _ Peer, r Registration) error { got = r; return nil }}).enabled(framing{}, 0)
		data := dimData(Registration{Entries: c.given})
		fc := data[dimHeaderLen+c.fc*nvme.EntrySize:]
		copy(fc, "\x02\x04")
		copy(fc[32:], "none")
		copy(fc[512:], "nn-0x58ccf090c9200bcf:pn-0x58ccf091492b0bcf")
		sqe := withData(nvme.NewSQE(nvme.OpDIM), nvme.SGLInCapsule, len(data))
		sqe.SetCDW(10, uint32(c.task))
		h.ok(sqe, data)
		assert.Equal(t, c.wantTask, got.Task)
		assert.Equal(t, c.want, got.Entries)
	}
}

func TestAliases(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const partner = testNQN + "-b"
		r := newRig(t, ServerConfig{NQN: testNQN, Aliases: []fabrics.NQN{partner}, OwnEntry: true})
		own, alias := r.dial(ClientConfig{}), r.dial(ClientConfig{NQN: partner})
		assert.EqualValues(t, testNQN, own.Controller().NQN)
		assert.EqualValues(t, partner, alias.Controller().NQN)
		assert.EqualValues(t, partner, entriesOf(t, alias, LogOptions{})[0].NQN)

		assert.ErrorIs(t, r.SetAliases([]fabrics.NQN{"b"}), fabrics.ErrInvalid)
		assert.Len(t, r.Peers(), 2)
		require.NoError(t, r.SetAliases(nil))
		synctest.Wait()
		assert.Len(t, r.Peers(), 1)
		assert.NoError(t, own.Err())
		_, err := r.tryDial(ClientConfig{NQN: partner})
		assert.ErrorContains(t, err, "no subsystem")
	})
}

func TestHookThatPanicsEndsOneConnection(t *testing.T) {
	bad := func(p Peer) {
		if p.Host == testHost {
			panic("a bug")
		}
	}
	for name, cfg := range map[string]ServerConfig{
		"Admit":    {Admit: func(_ context.Context, p Peer) error { bad(p); return nil }},
		"Register": {Register: func(_ context.Context, p Peer, _ Registration) error { bad(p); return nil }},
		"Filter":   {Filter: func(p Peer, _ LogOptions) func(fabrics.Entry) bool { bad(p); return nil }},
		"its test": {Filter: func(p Peer, _ LogOptions) func(fabrics.Entry) bool {
			return func(fabrics.Entry) bool { bad(p); return true }
		}},
		"Disconnected": {Disconnected: bad},
	} {
		synctest.Test(t, func(t *testing.T) {
			var logged strings.Builder
			cfg.Logger = slog.New(slog.NewTextHandler(&logged, nil))
			r := newRig(t, cfg, volumes(1)...)
			good := r.dial(ClientConfig{})
			c, err := r.tryDial(ClientConfig{Host: testHost})
			if err == nil {
				_, err = c.ReadLog(t.Context(), LogOptions{})
				err = errors.Join(err, c.Register(t.Context(), Registration{Entries: volumes(1)}), c.Close())
			}
			synctest.Wait()
			assert.Error(t, err, name)
			assert.Contains(t, logged.String(), "a bug", name)
			assert.Contains(t, logged.String(), "servelog_test.go", "the stack")
			assert.Len(t, r.Peers(), 1, name)
			assert.Equal(t, volumes(1), entriesOf(t, good, LogOptions{}), name)
		})
	}
}

func TestFilterHasADeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, ServerConfig{Filter: func(Peer, LogOptions) func(fabrics.Entry) bool { time.Sleep(time.Hour); return nil }})
		h, sqe, start := r.enabled(framing{}, 0), getLogSQE(nvme.GetLog{ID: nvme.LogDiscovery, Len: 8}), time.Now()
		h.put(pduCommand, 0, sqe[:], nil)
		_, err := h.next(pduResponse)
		assert.Error(t, err)
		assert.Equal(t, defaultTimeout, time.Since(start))
	})
}

func TestReadRecord(t *testing.T) {
	r := newRig(t, ServerConfig{})
	_, err := logs.ReadRecord(t.Context(), r.dial(ClientConfig{}))
	assert.ErrorIs(t, err, errors.ErrUnsupported)

	for _, want := range [][]logs.Contribution{nil, {
		{Name: "a", Addr: clientAddr.Addr(), Connected: true, Entries: volumes(600)},
		{Pulled: true, Port: 8010, Entries: volumes(1)},
	}} {
		r := newRig(t, ServerConfig{})
		r.logs.Record = func(Peer) (items []*logs.Item[fabrics.Entry]) {
			for _, c := range want {
				items = append(items, logs.Contributor(c.Name, c.Addr, c.Port, c.Connected))
				for _, e := range c.Entries {
					items = append(items, logs.NewItem(e).Marked(true))
				}
			}
			return items
		}
		got, err := logs.ReadRecord(t.Context(), r.dial(ClientConfig{}))
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
}
