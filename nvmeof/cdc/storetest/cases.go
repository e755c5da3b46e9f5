package storetest

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

func testEveryField(s *subject) {
	full := fullRecord()
	s.put(full)
	s.restart()
	s.put(cdc.Record{NQN: full.NQN, Hosts: full.Hosts}) // A host's record has no subsystems.
	s.restart()
	s.put(record("full", 1))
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
	long := strings.Repeat("x", fabrics.MaxNQNLen-len(name(""))-1)
	for _, last := range []string{"1", "2"} {
		s.put(cdc.Record{NQN: name(long + last), Entries: record("long", 1).Entries})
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

// Many databases return at most 1,000 items for one request.
func testManyRecords(s *subject) {
	var wg sync.WaitGroup
	for i := range 32 {
		var records []cdc.Record
		for j := range 33 {
			r := record(fmt.Sprint(i, "-", j), 1)
			records, s.records[r.NQN] = append(records, r.Clone()), r
		}
		wg.Go(func() {
			for _, r := range records {
				if err := s.store.Put(s.Context(), r); err != nil {
					s.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
	s.restart()
}

// The records of different NQNs, the zones and the pulls may all change at once.
func testConcurrent(s *subject) {
	var wg, begun sync.WaitGroup
	ctx := s.Context()
	report := func(errs ...error) {
		if err := errors.Join(errs...); err != nil {
			s.Error(err)
		}
	}
	for i := range 32 {
		owner := fmt.Sprint("ddc", i)
		s.records[name(owner)] = record(owner, i+1)
		begun.Add(1)
		wg.Go(func() {
			report(s.store.Put(ctx, record(owner, 200)), s.store.Delete(ctx, name(owner)))
			begun.Done()
			report(s.store.Put(ctx, record(owner, i+1)))
		})
	}
	begun.Wait()
	if store, ok := s.store.(cdc.ZoneStore); ok {
		s.zones = zones(2)
		wg.Go(func() { report(store.PutZones(ctx, zones(2))) })
	}
	if store, ok := s.store.(cdc.PullStore); ok {
		s.pulls = pulls()
		wg.Go(func() { report(store.PutPulls(ctx, pulls())) })
	}
	wg.Wait()
	s.restart()
}

// A change that fails may or may not take effect. If it does, it does so atomically, and
// never after a later change.
func testCanceled(s *subject) {
	records := []cdc.Record{record("a", 2), record("a", 2000)}
	s.interrupt("Put", func(ctx context.Context, i int) error { return s.store.Put(ctx, records[i].Clone()) },
		func(got cdc.State, i int) bool { return len(got.Records) == 1 && got.Records[0].Equal(records[i]) })
	if _, ok := s.store.(cdc.ZoneStore); ok {
		dbs := []*zoning.DB{zones(2), zones(2000)}
		s.interrupt("PutZones", func(ctx context.Context, i int) error { return s.store.(cdc.ZoneStore).PutZones(ctx, dbs[i]) },
			func(got cdc.State, i int) bool { return sameZones(got.Zones, dbs[i]) })
	}
}

// interrupt has write replace value 0 by value 1, with a context that ends at several points
// of the time that this takes.
func (s *subject) interrupt(method string, write func(ctx context.Context, value int) error, holds func(got cdc.State, value int) bool) {
	start := time.Now()
	s.must(write(s.Context(), 1))
	quarter := time.Since(start) / 4
	s.must(write(s.Context(), 0))
	for quarters := range time.Duration(4) {
		cutShort := func() error {
			ctx, cancel := context.WithTimeout(s.Context(), quarters*quarter)
			defer cancel()
			return write(ctx, 1)
		}
		err := cutShort()
		if got := s.reload(); !holds(got, 1) && (err == nil || !holds(got, 0)) {
			s.Fatalf("after a %s that returned %v, the store holds a value that it must not", method, err)
		}
		s.must(write(s.Context(), 0))
		_ = cutShort()
		s.must(write(s.Context(), 0))
		if !holds(s.reload(), 0) {
			s.Fatalf("a %s that was cut short has undone a later one", method)
		}
	}
}

// Nil zones and empty ones differ: the first show everything, and the second nothing.
func testZones(s *subject) {
	if _, ok := s.store.(cdc.ZoneStore); !ok {
		s.Skip("the store is not a cdc.ZoneStore")
	}
	s.put(record("a", 1))
	for _, db := range []*zoning.DB{{}, zones(20_000), zones(2), nil} {
		if s.zones = nil; db != nil {
			s.zones = new(db.Clone())
		}
		s.must(s.store.(cdc.ZoneStore).PutZones(s.Context(), db))
		if !sameZones(db, s.zones) {
			s.Fatal("PutZones modified the zones")
		}
		s.restart()
	}
}

func testPulls(s *subject) {
	if _, ok := s.store.(cdc.PullStore); !ok {
		s.Skip("the store is not a cdc.PullStore")
	}
	for _, addrs := range [][]netip.AddrPort{pulls(), pulls()[1:], nil} {
		s.must(s.store.(cdc.PullStore).PutPulls(s.Context(), slices.Clone(addrs)))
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
	s.reopen() // Restore loads the store, which may be done only once.
	s.must(cdc.Restore(s.Context(), s.store, cdc.State{Records: []cdc.Record{r}, Zones: s.zones, Pulls: s.pulls}))
	s.restart()
}
