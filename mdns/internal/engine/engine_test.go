package engine

import (
	"bytes"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
	"github.com/nvmfkit/nvmfkit/internal/medium"
	"github.com/nvmfkit/nvmfkit/txtrecord"
)

// pair returns two nodes on one LAN.
func pair(configure func(*Config)) (w *world, a, b *node) {
	w = newWorld(1)
	a, b = w.addNode("a", configure), w.addNode("b", configure)
	a.plug("eth0", "", 1500, "192.0.2.1/24")
	b.plug("eth0", "", 1500, "192.0.2.2/24")
	return w, a, b
}

func numbered(i int) dnssd.Service {
	txt := must(txtrecord.New(txtrecord.Pair("p", "tcp"), txtrecord.Pair("nqn", fmt.Sprint("nqn.2026-01.org.example:", i))))
	return dnssd.Service{Instance: fmt.Sprint("service-", i), Type: testType, Port: 8009, TXT: txt}
}

// fromStranger returns a multicast packet from a device that is not a node.
func fromStranger(flags dnswire.Flags, write func(*dnswire.Writer)) medium.Packet {
	var w dnswire.Writer
	w.Reset()
	write(&w)
	return medium.Packet{
		Link: 1, Data: w.Finish(0, flags),
		Src: netip.MustParseAddrPort("192.0.2.9:5353"), Dst: netip.MustParseAddrPort("224.0.0.251:5353"),
	}
}

func responseOf(records ...dnssd.Record) medium.Packet {
	return fromStranger(responseFlags, func(w *dnswire.Writer) {
		for _, r := range records {
			w.Record(dnswire.Answer, r.Name.Wire(), r.Type, dnswire.ClassIN, uint32(r.TTL/time.Second), r.Data)
		}
	})
}

func queryFor(name string, typ dnssd.RecordType) medium.Packet {
	return fromStranger(0, func(w *dnswire.Writer) { w.Question(dnssd.MustParseName(name).Wire(), typ, dnswire.ClassIN) })
}

func heapInUse() int {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int(m.HeapAlloc)
}

var manyServices = flag.Int("many.services", 2000, "how many services TestManyServices publishes")

func TestManyServices(t *testing.T) {
	count := *manyServices
	w, a, b := pair(nil)
	var sentAt []Time
	w.onSend = func(from *node, _ string, _ medium.Packet) bool {
		if from == a {
			sentAt = append(sentAt, w.now)
		}
		return false
	}
	empty := heapInUse()
	for i := range count {
		a.publish(numbered(i))
	}
	w.run(10 * time.Second)
	published := heapInUse()
	assert.Less(t, len(sentAt), count*6/12, "three probes and three announcements, at over 12 services a packet")

	found := b.browse(testQuery)
	w.run(time.Second)
	require.Len(t, found, count)
	cached := heapInUse()
	t.Logf("heap for a service: %d bytes published, %d cached (charged %d)", (published-empty)/count, (cached-published)/count, b.Stats().CacheBytes/count)
	assert.LessOrEqual(t, published-empty, count*2560)
	assert.LessOrEqual(t, cached-published, min(count*2560, b.Stats().CacheBytes))

	w.run(5 * time.Minute) // past two refreshes
	require.Len(t, found, count)
	a.WithdrawAll(w.now)
	assert.True(t, a.Leaving())
	w.run(2 * time.Second)
	assert.Empty(t, found)
	assert.False(t, a.Leaving())
	for i := 34; i < len(sentAt); i++ {
		require.GreaterOrEqual(t, sentAt[i]-sentAt[i-34], burstWindow, "the pace")
	}
}

func TestNamesAfterConflict(t *testing.T) {
	e := newWorld(1).addNode("a", nil).Engine
	for _, tc := range []struct {
		kind         nameKind
		wanted, next string
	}{
		{instanceName, "web", "web (2)"},
		{instanceName, "svm1 port.a (2)", "svm1 port.a (3)"},
		{instanceName, "(7)", "(7) (2)"},
		{instanceName, strings.Repeat("é", 31), strings.Repeat("é", 29) + " (2)"},
		{hostName, "box", "box-2"},
		{hostName, "array-1", "array-1-2"},
		{hostName, strings.Repeat("x", 63), strings.Repeat("x", 61) + "-2"},
	} {
		wanted, err := local.Child(tc.wanted)
		require.NoError(t, err)
		assert.Equal(t, []string{tc.next, "local"}, newName(tc.kind, wanted).next(e).Labels())
	}
}

// §8.1, §9: a device that claims every name slows us to one attempt in five
// seconds after 15 conflicts, and the operator is told after a minute.
func TestConflictLimit(t *testing.T) {
	var log bytes.Buffer
	w, a, _ := pair(func(c *Config) { c.Logger = slog.New(slog.NewTextHandler(&log, nil)) })
	var attempts []Time
	w.onSend = func(from *node, lan string, p medium.Packet) bool {
		var m dnswire.Message
		require.NoError(t, m.Unpack(p.Data))
		for _, q := range m.Questions {
			if name, _ := dnssd.NameFromWire(string(q.Name)); from == a && name != a.cfg.Host && w.now < 2*time.Minute {
				attempts = append(attempts, w.now)
				w.transmit(nil, lan, responseOf(dnssd.NewSRV(name, dnssd.SRV{Port: 1, Target: local})))
			}
		}
		return false
	}
	s := a.publish(numbered(1))
	w.run(2*time.Minute + 7*time.Second)
	require.Greater(t, len(attempts), 30)
	for i := 1; i < len(attempts); i++ {
		assert.Equal(t, i >= 15, attempts[i]-attempts[i-1] >= 5*time.Second, "attempt %d", i+1)
	}
	assert.Equal(t, 1, strings.Count(log.String(), "level=ERROR"))
	assert.EqualValues(t, len(attempts), a.Stats().Conflicts)
	assert.True(t, s.Won())

	w.run(10 * time.Second)
	s = a.publish(numbered(2))
	w.run(time.Second)
	assert.True(t, s.Won(), "the limit ends with the conflicts")
}

// §10.2, §17: a set that is larger than a packet goes in a burst, and arrives whole.
func TestManyAddresses(t *testing.T) {
	w, a, b := pair(nil)
	newReferee(t).watch(w)
	s := numbered(1)
	for i := range 100 {
		s.Addrs = append(s.Addrs, netip.MustParseAddr(fmt.Sprintf("2001:db8::%x", i+1)))
	}
	service := a.publish(s)
	w.run(10 * time.Second)
	found := b.browse(testQuery)
	w.run(5 * time.Minute)
	require.Len(t, found, 1)
	for _, got := range found {
		assert.Equal(t, s.Addrs, got.Addrs)
	}
	service.Withdraw(w.now)
	w.run(2 * time.Second)
	assert.Empty(t, b.Cached(w.now, a.cfg.Host, dnssd.TypeAAAA))
}

// Random calls on two nodes, with the referee watching: the browser ends on the
// truth, and when all is withdrawn nothing at all is left.
func TestRandomUseLeavesNothing(t *testing.T) {
	for seed := range uint64(20) {
		rng := rand.New(rand.NewPCG(seed, 0))
		w, a, b := pair(func(c *Config) { c.Reverse = seed%2 == 0 })
		newReferee(t).watch(w)
		found := make(view)
		browse, err := b.Browse(0, dnssd.Query{Types: testQuery.Types, Subtypes: []string{"_s"}}, found)
		require.NoError(t, err)
		var services []*Service
		for range 60 {
			s := numbered(rng.IntN(4))
			s.Subtypes, s.Unlisted, s.Port = []string{"_s"}, rng.IntN(2) == 0, uint16(1+rng.IntN(2))
			s.Host = dnssd.MustParseName([]string{".", "b", "c"}[rng.IntN(3)])
			s.Links = [][]string{nil, {"eth0"}}[rng.IntN(2)]
			switch i := rng.IntN(len(services) + 1); {
			case rng.IntN(5) == 0:
				a.plug("eth1", "other", 1500, []string{"198.51.100.1/24", "fe80::1/64"}[rng.IntN(3):]...)
			case i == len(services):
				services = append(services, a.publish(s))
			case rng.IntN(4) == 0:
				services[i].Withdraw(w.now)
				services = slices.Delete(services, i, i+1)
			default:
				require.NoError(t, services[i].Update(w.now, s))
			}
			w.run(time.Duration(rng.Int64N(int64(2 * time.Second))))
		}
		w.run(15 * time.Second)
		require.Len(t, found, len(services), "seed %d", seed)
		for _, service := range services {
			want := service.Current()
			want.Links, want.Addrs = nil, []netip.Addr{netip.MustParseAddr("192.0.2.1")}
			name := must(want.Name())
			require.Equal(t, want, found[ID{"eth0", name}], "seed %d", seed)
		}

		browse.Stop(w.now)
		a.WithdrawAll(w.now)
		b.WithdrawAll(w.now)
		w.run(2 * time.Hour)
		for _, n := range w.nodes {
			require.Equal(t, Never, n.Deadline())
			require.Zero(t, n.cache.size+n.cache.unwatchedSize+n.backlog+len(n.links[0].claims)+len(n.links[0].lists)+len(n.links[0].topics))
		}
	}
}

func TestLookupOfSharedRecords(t *testing.T) {
	w, a, b := pair(nil)
	list := dnssd.MustParseName("_demo._tcp.local")
	a.publish(numbered(1))
	w.run(10 * time.Second)
	b.browse(dnssd.Query{Types: []dnssd.Type{{Name: "other"}}})
	b.publish(numbered(2))
	w.run(10 * time.Second)
	assert.Empty(t, b.Cached(w.now, list, dnssd.TypePTR), "one record was overheard, but there may be more")

	var got []Answer
	_, err := b.Lookup(w.now, list, []dnssd.RecordType{dnssd.TypePTR}, func(answers []Answer) { got = answers })
	require.NoError(t, err)
	w.run(gatherTime)
	assert.Len(t, got, 2)
	assert.Equal(t, got, b.Cached(w.now, list, dnssd.TypePTR))
	assert.Len(t, b.Cached(w.now, dnssd.MustParseName("Service-1._demo._tcp.local"), dnssd.TypeANY), 2)
}

func TestHotPathsDoNotAllocate(t *testing.T) {
	w, a, b := pair(nil)
	a.publish(numbered(1))
	found := b.browse(testQuery)
	w.run(10 * time.Second)
	sent := 0
	a.cfg.Send = func(medium.Packet) { sent++ }

	srv := queryFor("service-1._demo._tcp.local", dnssd.TypeSRV)
	legacy, direct := srv, srv
	legacy.Src = netip.MustParseAddrPort("192.0.2.9:40000")
	direct.Dst = netip.MustParseAddrPort("192.0.2.1:5353")
	var records []dnssd.Record
	for _, s := range found {
		records = must(s.Records())
	}
	for name, tc := range map[string]struct {
		to      *node
		packet  medium.Packet
		replies int
	}{
		"legacy answer":    {a, legacy, 1},
		"unicast answer":   {a, direct, 1},
		"another's name":   {a, queryFor("other._demo._tcp.local", dnssd.TypeSRV), 0},
		"refreshed record": {b, responseOf(records...), 0},
	} {
		var m dnswire.Message
		var err error
		sent = 0
		assert.Zero(t, testing.AllocsPerRun(99, func() {
			err = m.Unpack(tc.packet.Data)
			tc.to.Receive(w.now, &tc.packet, &m)
		}), name)
		require.NoError(t, err, name)
		assert.Positive(t, len(m.Questions)+len(m.Records), name)
		assert.Equal(t, 100*tc.replies, sent, name)
	}
}

// FuzzReceive gives packets to a node that is probing, answering and browsing.
// Whatever it sends in return must be well formed.
func FuzzReceive(f *testing.F) {
	s := numbered(1)
	s.Domain, s.Host, s.Addrs = local, dnssd.MustParseName("a"), []netip.Addr{netip.MustParseAddr("192.0.2.9")}
	records := must(s.Records())
	f.Add(responseOf(records...).Data, queryFor("_demo._tcp.local", dnssd.TypePTR).Data, uint8(0))
	f.Add(queryFor("service-2._demo._tcp.local", dnssd.TypeANY).Data, queryFor("a.local", dnssd.TypeAAAA).Data, uint8(3))
	f.Fuzz(func(t *testing.T, first, second []byte, how uint8) {
		w := newWorld(1)
		a := w.addNode("a", func(c *Config) { c.CacheSize, c.Reverse = 16<<10, true })
		a.plug("eth0", "", 1500, "192.0.2.1/24")
		w.onSend = func(from *node, _ string, p medium.Packet) bool {
			var m dnswire.Message
			if from != nil && (m.Unpack(p.Data) != nil || m.Malformed > 0 || len(p.Data) > 1472) {
				t.Fatalf("sent %x", p.Data)
			}
			return false
		}
		a.publish(numbered(1))
		w.run(time.Second)
		a.publish(numbered(2))
		browse := must(a.Browse(w.now, testQuery, make(view)))
		for _, data := range [][]byte{first, second} {
			w.run(time.Duration(how>>4) * 100 * time.Millisecond)
			p := queryFor(".", 0)
			if p.Data = data[:min(len(data), medium.MaxPacket)]; how&1 != 0 {
				p.Src = netip.MustParseAddrPort("192.0.2.9:40000")
			}
			if how&2 != 0 {
				p.Dst = netip.MustParseAddrPort("192.0.2.1:5353")
			}
			w.transmit(nil, "", p)
			how = how>>2&3 | how&0xf0
		}
		w.run(3 * time.Second)
		browse.Stop(w.now)
		a.plug("eth0", "", 1500)
		require.Zero(t, a.cache.size+a.backlog)
	})
}
