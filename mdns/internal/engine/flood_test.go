package engine

import (
	"flag"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
	"github.com/nvmfkit/nvmfkit/internal/medium"
)

var (
	floodRecords = flag.Int("flood.records", 10_000, "the junk records of each kind in TestFlood")
	floodCache   = flag.Int("flood.cache", 1<<20, "its cache size")
)

// TestFlood sends distinct junk records to a node that browses and answers.
func TestFlood(t *testing.T) {
	name := func(format string, i int) dnssd.Name { return dnssd.MustParseName(fmt.Sprintf(format, i)) }
	list := dnssd.MustParseName("_demo._tcp.local")
	addr := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)}) }
	for kind, tc := range map[string]struct {
		junk func(i int) []dnssd.Record
		room bool // whether a real service can still be found afterwards
	}{
		"unrelated names": {func(i int) []dnssd.Record { return []dnssd.Record{dnssd.NewAddr(name("junk-%d.local", i), addr(i))} }, true},
		"large records": {func(i int) []dnssd.Record {
			return []dnssd.Record{{Name: name("junk-%d.local", i), Type: 99, TTL: 1 << 60, Data: strings.Repeat("x", 1025)}}
		}, true},
		"one unrelated name": {func(i int) []dnssd.Record { return []dnssd.Record{dnssd.NewPTR(local, name("junk-%d", i))} }, true},
		"instances that never resolve": {func(i int) []dnssd.Record {
			return []dnssd.Record{dnssd.NewPTR(list, name("junk-%d._demo._tcp.local", i))}
		}, true},
		"instances that resolve": {func(i int) []dnssd.Record {
			s := numbered(1000 + i)
			s.Domain, s.Host, s.Addrs = local, name("junk-%d", i), []netip.Addr{addr(i)}
			records := must(s.Records())
			return records
		}, false},
		"instances of one host with many addresses": {func(i int) []dnssd.Record {
			s := numbered(1000 + i)
			s.Domain, s.Host = local, dnssd.MustParseName("junk")
			for a := addr(1); i == 0 && len(s.Addrs) < maxRRSet; a = a.Next() {
				s.Addrs = append(s.Addrs, a)
			}
			records := must(s.Records())
			return records
		}, false},
	} {
		t.Run(kind, func(t *testing.T) {
			w, a, b := pair(func(c *Config) { c.CacheSize = *floodCache })
			live, own := a.publish(numbered(1)), b.publish(numbered(2))
			events := &removals{view: make(view)}
			_, err := b.Browse(0, testQuery, events)
			require.NoError(t, err)
			w.run(10 * time.Second)

			before := heapInUse()
			for i, sent := 0, 0; sent < *floodRecords; {
				var records []dnssd.Record
				for size := 0; size < 7000; i++ {
					for _, r := range tc.junk(i) {
						records, size = append(records, r), size+len(r.Data)+50
					}
				}
				sent += len(records)
				w.transmit(nil, "", responseOf(records...))
				w.run(100 * time.Microsecond)
				require.LessOrEqual(t, b.Stats().CacheBytes, *floodCache)
			}
			w.run(time.Second)
			grown, stats := heapInUse()-before, b.Stats()
			t.Logf("the heap grew by %d bytes; %+v", grown, stats)
			assert.LessOrEqual(t, grown, *floodCache)
			assert.Positive(t, stats.Dropped+stats.Evicted)

			changed := numbered(1)
			changed.Port = 4420
			require.NoError(t, live.Update(w.now, changed))
			a.publish(numbered(3))
			answers := a.browse(dnssd.Query{Types: testQuery.Types})
			w.run(3 * time.Second)
			id := func(i int) ID { return ID{"eth0", name("service-%d._demo._tcp.local", i)} }
			assert.Zero(t, events.count, "nothing that was found is evicted")
			assert.EqualValues(t, 4420, events.view[id(1)].Port, "and changes to it still arrive")
			assert.Equal(t, tc.room, events.view[id(3)].Port != 0)
			assert.Equal(t, own.Current().TXT, answers[id(2)].TXT, "the node still answers")
		})
	}
}

type removals struct {
	view
	count int
}

func (r *removals) Delete(ID) { r.count++ }

// Queries from ever-new addresses cannot make a responder hold more than its limits.
func TestQueryFlood(t *testing.T) {
	w := newWorld(1)
	a := w.addNode("a", nil)
	a.plug("eth0", "", 1500, "10.0.0.1/8")
	for i := range 600 {
		a.publish(numbered(i))
	}
	w.run(10 * time.Second)
	a.cfg.Send = func(medium.Packet) {}
	for i := range 3 * maxHeld {
		p := fromStranger(dnswire.Truncated*dnswire.Flags(i%2), func(w *dnswire.Writer) {
			for range 50 {
				w.Question("\x05_demo\x04_tcp\x05local\x00", dnssd.TypePTR, dnswire.ClassIN|dnswire.TopBit)
			}
		})
		p.Src = netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 1, byte(i >> 8), byte(i)}), medium.Port)
		w.transmit(nil, "", p)
	}
	w.run(latency)
	assert.Len(t, a.links[0].heldFrom, maxHeld)
	assert.LessOrEqual(t, a.backlog, maxBacklog)
	assert.Positive(t, a.Stats().Dropped)

	// A probe is answered at once, ahead of all that.
	w.run(time.Second)
	require.Positive(t, a.backlog)
	var defended bool
	a.cfg.Send = func(p medium.Packet) { defended = defended || p.Dst.Addr().IsMulticast() }
	w.transmit(nil, "", fromStranger(0, func(w *dnswire.Writer) {
		w.Question("\x01a\x05local\x00", dnssd.TypeANY, dnswire.ClassIN)
		w.Record(dnswire.Authority, "\x01a\x05local\x00", dnssd.TypeA, dnswire.ClassIN, 120, "1234")
	}))
	w.run(latency + 2*burstWindow)
	assert.True(t, defended)

	a.plug("eth0", "", 1500)
	assert.Zero(t, a.backlog)
}

// Queries that are answered at once do not use up the pace, however many come.
func TestUnicastFloodStarvesNothing(t *testing.T) {
	w, a, b := pair(nil)
	a.publish(numbered(1))
	found := b.browse(testQuery)
	w.run(10 * time.Second)
	p := queryFor("a.local", dnssd.TypeA)
	p.Dst = netip.MustParseAddrPort("192.0.2.1:5353")
	for i := range 4000 {
		if i == 1000 {
			a.publish(numbered(2))
		}
		w.transmit(nil, "", p)
		w.run(packetCost * 3 / 4)
	}
	assert.Len(t, found, 2)
}

// An instance can be named under any number of subtypes, but the work of
// resolving it must not grow with them.
func TestInstanceUnderEverNewSubtypes(t *testing.T) {
	w, a, b := pair(nil)
	found := b.browse(testQuery)
	var records []dnssd.Record
	for i := range 10 * maxListings {
		target := dnssd.MustParseName(fmt.Sprintf("service-1.%d._sub._demo._tcp.local", i))
		records = append(records, dnssd.NewPTR(dnssd.MustParseName("_demo._tcp.local"), target))
	}
	w.transmit(nil, "", responseOf(records...))
	a.publish(numbered(1))
	w.run(2 * time.Second)
	require.Len(t, found, 1, "its usual name still counts")
	for _, s := range found {
		assert.Equal(t, maxListings, len(s.Subtypes))
	}
}

// A truncated query is forgotten with its family, and cannot be continued in the
// lane that takes its place.
func TestHeldQueryEndsWithItsFamily(t *testing.T) {
	w := newWorld(1)
	a := w.addNode("a", nil)
	a.plug("eth0", "", 1500, "192.0.2.1/24", "fe80::1/64")
	a.publish(numbered(1))
	w.run(10 * time.Second)
	const host = "\x01a\x05local\x00"
	w.transmit(nil, "", fromStranger(dnswire.Truncated, func(w *dnswire.Writer) { w.Question(host, dnssd.TypeA, dnswire.ClassIN) }))
	w.run(latency)
	require.Positive(t, a.backlog)
	a.plug("eth0", "", 1500, "fe80::1/64")
	assert.Zero(t, a.backlog)

	a.plug("eth0", "", 1500, "192.0.2.1/24", "fe80::1/64")
	for range 30 {
		w.transmit(nil, "", fromStranger(dnswire.Truncated, func(w *dnswire.Writer) {
			w.Question(host, dnssd.TypeANY, dnswire.ClassIN)
			w.Record(dnswire.Authority, host, dnssd.TypeA, dnswire.ClassIN, 120, "1234")
		}))
		w.run(minHold / 2)
	}
	assert.NotPanics(t, func() { a.WithdrawAll(w.now) })
}
