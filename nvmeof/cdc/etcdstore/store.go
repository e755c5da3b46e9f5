package etcdstore

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/internal/stored"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// The names of the values.
const (
	recordsPrefix = "records/"
	zonesValue    = "zones"
	pullsValue    = "pulls"
)

// A Store is the state of a cluster, for one term as its leader. It is safe for concurrent
// use. A call waits for etcd until its context or the term ends, and fails with
// [ErrNotLeader] after the term. A change that fails may still take effect, but whole, and
// never after a later one.
type Store struct {
	term  *term
	close func()

	mu     sync.Mutex
	chunks map[string]chunkSet            // by the name of the value
	last   map[fabrics.NQN]*stored.Record // of those in parts, to encode only what changes
}

var (
	_ cdc.ZoneStore = (*Store)(nil)
	_ cdc.PullStore = (*Store)(nil)
)

// Open waits until the member leads, and returns the store without starting a CDC, for
// [cdc.LoadState] and [cdc.Restore]. It does not depose a leader that is alive, so stop the
// other members first. ctx bounds this call only.
func (m *Member) Open(ctx context.Context) (*Store, error) {
	return m.open(ctx, sync.OnceFunc(func() { m.cfg.Logger.Info("waiting for the leader to stop") }))
}

func (m *Member) open(ctx context.Context, occupied func()) (*Store, error) {
	t, err := m.campaign(ctx, occupied)
	if err != nil {
		return nil, wrap(err)
	}
	s := &Store{term: t, close: sync.OnceFunc(t.close), chunks: make(map[string]chunkSet), last: make(map[fabrics.NQN]*stored.Record)}
	if err := s.index(ctx); err != nil {
		s.close()
		return nil, wrap(err)
	}
	return s, nil
}

// Close ends the term, so that another member can lead. It may be called more than once,
// and returns nil.
func (s *Store) Close() error {
	s.close()
	return nil
}

// Load returns every record, in the order of their NQNs.
func (s *Store) Load(ctx context.Context) ([]cdc.Record, error) {
	values, err := s.read(ctx, recordsPrefix)
	if err != nil {
		return nil, err
	}
	var records []cdc.Record
	for _, nqn := range slices.Sorted(maps.Keys(values)) {
		r, err := decodeRecord(fabrics.NQN(nqn), values[nqn])
		if err != nil {
			return nil, unreadable(recordsPrefix+nqn, err)
		}
		records = append(records, r)
	}
	return records, nil
}

func unreadable(name string, err error) error {
	return wrap(fmt.Errorf("%w, or damaged: cannot read %q (%.200q)", ErrNewer, name, err.Error()))
}

// Put replaces the record of r.NQN. A record that a CDC would not load, since an entry fails
// Validate, is refused with an error that wraps [fabrics.ErrInvalid].
func (s *Store) Put(ctx context.Context, r cdc.Record) error {
	if _, err := fabrics.ParseNQN(string(r.NQN)); err != nil {
		return wrap(err)
	}
	value, err := stored.Encode(r, s.swapLast(r.NQN, nil))
	if err != nil {
		return wrap(err)
	}
	s.swapLast(r.NQN, value)
	return s.write(ctx, recordsPrefix+string(r.NQN), piecesOf(value)...)
}

// Delete removes the record of an NQN, if there is one.
func (s *Store) Delete(ctx context.Context, nqn fabrics.NQN) error {
	s.swapLast(nqn, nil)
	return s.write(ctx, recordsPrefix+string(nqn))
}

func (s *Store) swapLast(nqn fabrics.NQN, next *stored.Record) *stored.Record {
	s.mu.Lock()
	defer s.mu.Unlock()
	last := s.last[nqn]
	if delete(s.last, nqn); next != nil && len(next.Parts) > 0 {
		s.last[nqn] = next
	}
	return last
}

// piecesOf returns the JSON of a record with each part as a piece, so that a change to an entry
// rewrites one part and the head.
func piecesOf(r *stored.Record) [][]byte {
	pieces, comma := [][]byte{[]byte(`{"parts":{`)}, ""
	for _, id := range slices.SortedFunc(maps.Keys(r.Parts), func(a, b stored.PartID) int { return bytes.Compare(a[:], b[:]) }) {
		pieces, comma = append(pieces, fmt.Appendf(nil, `%s"%x":%s`, comma, id, r.Parts[id])), ","
	}
	return append(pieces, fmt.Appendf(nil, `},"head":%s}`, r.Head))
}

func decodeRecord(nqn fabrics.NQN, value []byte) (cdc.Record, error) {
	var r struct {
		Head  json.RawMessage            `json:"head"`
		Parts map[string]json.RawMessage `json:"parts"`
	}
	if err := json.Unmarshal(value, &r); err != nil {
		return cdc.Record{}, err
	}
	return stored.Decode(nqn, r.Head, func(id stored.PartID) []byte { return r.Parts[hex.EncodeToString(id[:])] })
}

// LoadZones returns the zones, or nil if the cluster is not zoned.
func (s *Store) LoadZones(ctx context.Context) (*zoning.DB, error) {
	values, err := s.read(ctx, zonesValue)
	value, zoned := values[""]
	if !zoned {
		return nil, err
	}
	db, err := stored.DecodeZones(value)
	if err != nil {
		return nil, unreadable(zonesValue, err)
	}
	return &db, nil
}

// PutZones replaces the zones, which must be valid. Nil makes the cluster one that is not zoned.
func (s *Store) PutZones(ctx context.Context, db *zoning.DB) error {
	if db == nil {
		return s.write(ctx, zonesValue)
	}
	value, err := stored.EncodeZones(*db)
	if err != nil {
		return wrap(err)
	}
	return s.write(ctx, zonesValue, value)
}

// LoadPulls returns the addresses that were last put.
func (s *Store) LoadPulls(ctx context.Context) (addrs []netip.AddrPort, err error) {
	values, err := s.read(ctx, pullsValue)
	value, ok := values[""]
	if !ok {
		return nil, err
	}
	if err := json.Unmarshal(value, &addrs); err != nil {
		return nil, unreadable(pullsValue, err)
	}
	return addrs, nil
}

// PutPulls replaces the addresses of [cdc.CDC.AddPull].
func (s *Store) PutPulls(ctx context.Context, addrs []netip.AddrPort) error {
	if len(addrs) == 0 {
		return s.write(ctx, pullsValue)
	}
	value, _ := json.Marshal(addrs) // It cannot fail.
	return s.write(ctx, pullsValue, value)
}
