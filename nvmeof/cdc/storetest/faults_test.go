package storetest_test

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/storetest"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// A fault is one way in which a store can break its duties.
type fault string

// caughtBy has the subtest that must fail for each fault.
var caughtBy = map[fault]string{
	"loses security":        "EveryField",
	"loses hosts alone":     "EveryField",
	"merges records":        "EveryField",
	"modifies the record":   "EveryField",
	"refuses to delete":     "ReplaceAndDelete",
	"folds case":            "Names",
	"cuts names":            "Names",
	"loads one page":        "ManyRecords",
	"puts back old zones":   "Concurrent",
	"writes half a record":  "Canceled",
	"writes half the zones": "Canceled",
	"modifies the zones":    "Zones",
	"loses empty zones":     "Zones",
	"modifies the pulls":    "Pulls",
}

// The suite fails the test that runs it, so each fault gets a process.
func TestFaultsAreCaught(t *testing.T) {
	const variable = "STORETEST_FAULT"
	if f, ok := os.LookupEnv(variable); ok {
		storetest.Run(t, inMemory(fault(f)))
		return
	}
	for f, subtest := range caughtBy {
		cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run", t.Name()+"/"+subtest)
		cmd.Env = append(os.Environ(), variable+"="+string(f))
		out, _ := cmd.CombinedOutput()
		assert.Contains(t, string(out), "--- FAIL: "+t.Name()+"/"+subtest, f)
	}
}

// A store may rely on what the interfaces promise, and need not keep contributors.
func TestLeastStore(t *testing.T) { storetest.Run(t, inMemory("")) }

func inMemory(f fault) func(*testing.T) storetest.Opener {
	return func(*testing.T) storetest.Opener {
		m := &memory{records: make(map[fabrics.NQN]cdc.Record)}
		return func() (cdc.Store, error) { return &store{memory: m, fault: f, zoned: make(chan struct{})}, nil }
	}
}

type memory struct {
	mu      sync.Mutex
	records map[fabrics.NQN]cdc.Record
	zones   *zoning.DB
	pulls   []netip.AddrPort
}

type store struct {
	*memory
	fault  fault
	loaded bool
	zoned  chan struct{} // is closed when the zones are put, for the fault that waits for that
}

func (s *store) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *store) key(nqn fabrics.NQN) fabrics.NQN {
	switch s.fault {
	case "folds case":
		return fabrics.NQN(strings.ToLower(string(nqn)))
	case "cuts names":
		return nqn[:min(len(nqn), 200)]
	}
	return nqn
}

// slowly takes a while. If ctx has a deadline, that comes when half of the work is done.
func slowly(ctx context.Context, half func()) error {
	if _, ends := ctx.Deadline(); !ends {
		time.Sleep(100 * time.Millisecond)
	} else if ctx.Err() == nil {
		half()
		<-ctx.Done()
	}
	return ctx.Err()
}

func (s *store) Load(context.Context) ([]cdc.Record, error) {
	if s.loaded {
		return nil, errors.New("Load is called twice")
	}
	s.loaded = true
	all := slices.Collect(maps.Values(s.records))
	if s.fault == "loads one page" {
		all = all[:min(len(all), 1000)]
	}
	return all, nil
}

func (s *store) Put(ctx context.Context, given cdc.Record) error {
	r := given.Clone()
	r.Contributors = nil
	switch s.fault {
	case "loses security":
		for i := range r.Entries {
			r.Entries[i].SecureChannel = 0
		}
	case "loses hosts alone":
		if len(r.Entries) == 0 {
			return nil
		}
	case "merges records":
		r.Pull = cmp.Or(r.Pull, s.records[r.NQN].Pull)
	case "modifies the record":
		slices.Reverse(given.Entries)
	case "puts back old zones":
		if len(r.Entries) == 1 { // It read the whole file before the zones were put, and writes it after.
			<-s.zoned
			s.locked(func() { s.zones = nil })
		}
	case "writes half a record":
		if err := slowly(ctx, func() { s.records[r.NQN] = cdc.Record{NQN: r.NQN, Entries: r.Entries[:1]} }); err != nil {
			return err
		}
	}
	s.locked(func() { s.records[s.key(r.NQN)] = r })
	return nil
}

func (s *store) Delete(_ context.Context, nqn fabrics.NQN) (err error) {
	s.locked(func() {
		if _, ok := s.records[nqn]; !ok && s.fault == "refuses to delete" {
			err = errors.New("no such record")
		}
		delete(s.records, s.key(nqn))
	})
	return err
}

func (s *store) LoadZones(context.Context) (*zoning.DB, error) { return s.zones, nil }

func (s *store) PutZones(ctx context.Context, db *zoning.DB) error {
	switch {
	case db == nil:
	case s.fault == "modifies the zones":
		slices.Reverse(db.Groups)
	case s.fault == "loses empty zones" && len(db.Groups) == 0:
		db = nil
	case s.fault == "writes half the zones":
		if err := slowly(ctx, func() { s.zones = &zoning.DB{Groups: db.Groups[:1]} }); err != nil {
			return err
		}
	}
	s.locked(func() { s.zones = db })
	if s.fault == "puts back old zones" {
		close(s.zoned)
	}
	return nil
}

func (s *store) LoadPulls(context.Context) ([]netip.AddrPort, error) { return s.pulls, nil }

func (s *store) PutPulls(_ context.Context, addrs []netip.AddrPort) error {
	if s.fault == "modifies the pulls" {
		slices.Reverse(addrs)
	}
	s.locked(func() { s.pulls = addrs })
	return nil
}
