// Package storetest is the conformance suite for a [cdc.Store]. Packages boltstore and
// etcdstore pass it, and a store of your own should.
//
// It cannot cut the power or delay a request, so two duties are left to the store's own tests:
// an acknowledged change must survive a crash, and a change that failed must not take effect
// after a later one.
package storetest

import (
	"fmt"
	"io"
	"net/netip"
	"slices"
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
		{"ManyRecords", testManyRecords},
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

func (s *subject) reopen() {
	s.Helper()
	s.close()
	store, err := s.open()
	s.must(err)
	s.store = store
}

// reload opens the store again, and returns what it holds.
func (s *subject) reload() cdc.State {
	s.Helper()
	s.reopen()
	got, err := cdc.LoadState(s.Context(), s.store)
	s.must(err)
	return got
}

// restart opens the store again, and checks that it holds what it should.
func (s *subject) restart() {
	s.Helper()
	got := s.reload()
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
