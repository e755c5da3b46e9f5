// Package storetest is the conformance suite for a [cdc.Store]. Packages boltstore and
// etcdstore pass it, and a store of your own should.
//
// It cannot cut the power, so whether an acknowledged change survives that is left to
// the store's own tests.
package storetest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"sync"
	"testing"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// An Opener opens the same storage at each call, as a CDC does at each start. The suite has
// one store of it open at a time, and closes those that are an [io.Closer].
type Opener func() (cdc.Store, error)

// Run tests a kind of store, and also as a [cdc.ZoneStore] and a [cdc.PullStore] if it is
// one. It calls create in each subtest, for storage that is empty.
func Run(t *testing.T, create func(t *testing.T) Opener) {
	for _, test := range []struct {
		name string
		run  func(*subject)
	}{
		{"Empty", func(s *subject) { s.restart() }},
		{"EveryField", testEveryField},
		{"ReplaceAndDelete", testReplaceAndDelete},
		{"Names", testNames},
		{"LargeRecord", testLargeRecord},
		{"Concurrent", testConcurrent},
		{"Canceled", testCanceled},
		{"Zones", testZones},
		{"Pulls", testPulls},
		{"Restore", testRestore},
	} {
		t.Run(test.name, func(t *testing.T) {
			s := &subject{T: t, open: create(t), records: make(map[fabrics.NQN]cdc.Record)}
			defer s.close()
			s.restart()
			test.run(s)
		})
	}
}

// A subject is the store under test, and what it should hold.
type subject struct {
	*testing.T
	open  Opener
	store cdc.Store

	records map[fabrics.NQN]cdc.Record
	zones   *zoning.DB
	pulls   []netip.AddrPort
}

func (s *subject) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *subject) close() {
	if c, ok := s.store.(io.Closer); ok {
		s.store = nil
		s.must(c.Close())
	}
}

// reopen opens the store again, and returns what it holds.
func (s *subject) reopen() cdc.State {
	s.Helper()
	s.close()
	store, err := s.open()
	s.must(err)
	s.store = store
	got, err := cdc.LoadState(s.Context(), store)
	s.must(err)
	return got
}

// restart opens the store again, and checks that it holds what it should.
func (s *subject) restart() {
	s.Helper()
	got := s.reopen()
	if len(got.Records) != len(s.records) {
		s.Fatalf("Load returned %d records, want %d", len(got.Records), len(s.records))
	}
	for i, r := range got.Records {
		if want := s.records[r.NQN]; !r.Equal(want) || i > 0 && r.NQN == got.Records[i-1].NQN {
			s.Fatalf("Load returned %.2000s\nwant it once, as %.2000s", fmt.Sprintf("%+v", r), fmt.Sprintf("%+v", want))
		}
	}
	if !sameZones(got.Zones, s.zones) {
		s.Fatalf("LoadZones returned %.2000s\nwant %.2000s", fmt.Sprintf("%+v", got.Zones), fmt.Sprintf("%+v", s.zones))
	}
	if !slices.Equal(got.Pulls, s.pulls) {
		s.Fatalf("LoadPulls returned %v, want %v", got.Pulls, s.pulls)
	}
}

func sameZones(a, b *zoning.DB) bool {
	if a == nil || b == nil {
		return a == b
	}
	return slices.EqualFunc(a.Groups, b.Groups, func(g, h zoning.Group) bool { return g.Equal(h) && g.Generation == h.Generation }) &&
		slices.EqualFunc(a.Aliases, b.Aliases, func(x, y zoning.Alias) bool {
			return x.Name == y.Name && slices.Equal(x.Hosts, y.Hosts) && slices.Equal(x.Subsystems, y.Subsystems)
		})
}

func (s *subject) put(r cdc.Record) {
	s.Helper()
	given := r.Clone()
	s.must(s.store.Put(s.Context(), given))
	if s.records[r.NQN] = r; !given.Equal(r) {
		s.Fatal("Put modified the record")
	}
}

func (s *subject) delete(nqn fabrics.NQN) {
	s.Helper()
	s.must(s.store.Delete(s.Context(), nqn))
	delete(s.records, nqn)
}

func testEveryField(s *subject) {
	s.put(fullRecord())
	s.restart()
}

func testReplaceAndDelete(s *subject) {
	s.delete(name("absent"))
	s.put(record("other", 2))
	for _, n := range []int{3, 1000, 1, 1000, 999} {
		s.put(record("a", n))
	}
	s.restart()
	s.delete(name("a"))
	s.restart()
	s.put(record("a", 1000))
	s.delete(name("a"))
	s.put(record("a", 1000))
	s.restart()
}

// NQNs are compared as bytes, and one may begin another.
func testNames(s *subject) {
	for _, owner := range []string{"a", "A", "a/", "a/b", "a/../b", "ab", "ä", "a%2fb"} {
		s.put(record(owner, 300))
	}
	s.delete(name("a"))
	s.restart()
}

// A record of the default MaxRecordEntries is several megabytes.
func testLargeRecord(s *subject) {
	r := record("large", 16_384)
	s.put(r)
	r = r.Clone()
	r.Entries[8000].PortID++
	r.Entries = slices.Delete(r.Entries, 100, 101)
	s.put(r)
	s.restart()
}

func testConcurrent(s *subject) {
	var wg sync.WaitGroup
	for i := range 32 {
		owner := fmt.Sprint("ddc", i)
		s.records[name(owner)] = record(owner, i+1)
		wg.Go(func() {
			ctx := s.Context()
			err := errors.Join(s.store.Put(ctx, record(owner, 200)), s.store.Delete(ctx, name(owner)), s.store.Put(ctx, record(owner, i+1)))
			if err != nil {
				s.Error(err)
			}
		})
	}
	wg.Wait()
	s.restart()
}

// A change that fails may or may not take effect. If it does, it does so atomically, and
// never after a later change.
func testCanceled(s *subject) {
	before, refused := record("a", 2), record("a", 2000)
	putCanceled := func() error {
		ctx, cancel := context.WithCancel(s.Context())
		go cancel()
		return s.store.Put(ctx, refused)
	}
	s.put(before)
	err := putCanceled()
	if got := s.reopen().Records; len(got) != 1 || !got[0].Equal(refused) && (err == nil || !got[0].Equal(before)) {
		s.Fatalf("after a Put that returned %v, the record is not what it may be", err)
	}
	_ = putCanceled()
	s.put(record("a", 3))
	s.restart()
}

// Nil zones and empty ones differ: the first show everything, and the second nothing.
func testZones(s *subject) {
	if _, ok := s.store.(cdc.ZoneStore); !ok {
		s.Skip("the store is not a cdc.ZoneStore")
	}
	s.put(record("a", 1))
	for _, db := range []*zoning.DB{{}, zones(20_000), zones(2), nil} {
		s.must(s.store.(cdc.ZoneStore).PutZones(s.Context(), db))
		s.zones = db
		s.restart()
	}
}

func testPulls(s *subject) {
	if _, ok := s.store.(cdc.PullStore); !ok {
		s.Skip("the store is not a cdc.PullStore")
	}
	for _, addrs := range [][]netip.AddrPort{pulls(), pulls()[1:], nil} {
		s.must(s.store.(cdc.PullStore).PutPulls(s.Context(), addrs))
		s.pulls = addrs
		s.restart()
	}
}

func testRestore(s *subject) {
	s.put(record("stale", 1))
	r := fullRecord()
	s.records = map[fabrics.NQN]cdc.Record{r.NQN: r}
	if _, ok := s.store.(cdc.ZoneStore); ok {
		s.zones = zones(2)
	}
	if _, ok := s.store.(cdc.PullStore); ok {
		s.pulls = pulls()
	}
	s.must(cdc.Restore(s.Context(), s.store, cdc.State{Records: []cdc.Record{r}, Zones: s.zones, Pulls: s.pulls}))
	s.restart()
}
