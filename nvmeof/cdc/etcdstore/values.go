package etcdstore

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// This file keeps named values of any size within etcd's limits.

const (
	valuesPrefix = "values/"
	chunksPrefix = "chunks/"
	chunked      = "chunks" // begins a value that is in chunks

	maxInline = 16 << 10
	maxChunk  = 128 << 10

	// etcd's defaults are 1.5 MiB and 128 operations, of which commit may need one.
	maxTxnBytes = 768 << 10
	maxTxnOps   = 127
)

// A chunkSet has the digests of the chunks that a value may have in etcd. It is true for
// those that are surely there.
type chunkSet map[string]bool

func digest(chunk []byte) string {
	sum := sha256.Sum256(chunk)
	return hex.EncodeToString(sum[:12])
}

// digestsOf returns the chunks that a stored value names.
func digestsOf(value []byte) []string {
	if rest, ok := bytes.CutPrefix(value, []byte(chunked)); ok {
		return strings.Fields(string(rest))
	}
	return nil
}

func (s *Store) chunkKey(name, digest string) string {
	return s.term.member.prefix + chunksPrefix + name + "/" + digest
}

// write replaces a value with the concatenation of pieces, or deletes it if there are none.
// A piece that the value has already is not sent. One name is never written concurrently.
func (s *Store) write(ctx context.Context, name string, pieces ...[]byte) error {
	ctx, cancel := s.term.bind(ctx)
	defer cancel()
	s.mu.Lock()
	have := s.chunks[name]
	s.mu.Unlock()
	if have == nil {
		have = make(chunkSet)
	}
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.chunks[name] = have; len(have) == 0 {
			delete(s.chunks, name)
		}
	}()

	value, chunks := split(pieces)
	var ops []clientv3.Op
	for id, chunk := range chunks {
		if !have[id] {
			have[id], ops = false, append(ops, clientv3.OpPut(s.chunkKey(name, id), string(chunk)))
		}
	}
	if key := s.term.member.prefix + valuesPrefix + name; len(pieces) == 0 {
		ops = append(ops, clientv3.OpDelete(key))
	} else {
		ops = append(ops, clientv3.OpPut(key, string(value)))
	}
	if err := s.commitInOrder(ctx, ops); err != nil {
		return wrap(err)
	}
	for id := range chunks {
		have[id] = true
	}
	s.deleteUnusedChunks(ctx, name, have, digestsOf(value))
	return nil
}

// split returns what is stored under a value's own key, and its chunks by their digests.
func split(pieces [][]byte) (value []byte, chunks map[string][]byte) {
	size := 0
	for _, p := range pieces {
		size += len(p)
	}
	if size <= maxInline {
		return slices.Concat(pieces...), nil
	}
	value, chunks = []byte(chunked), make(map[string][]byte)
	for _, p := range pieces {
		for chunk := range slices.Chunk(p, maxChunk) {
			id := digest(chunk)
			value, chunks[id] = append(append(value, ' '), id...), chunk
		}
	}
	return value, chunks
}

// commitInOrder performs ops in as many transactions as they need.
func (s *Store) commitInOrder(ctx context.Context, ops []clientv3.Op) error {
	for len(ops) > 0 {
		n := 0
		for size := 0; n < min(len(ops), maxTxnOps) && size < maxTxnBytes; n++ {
			size += len(ops[n].KeyBytes()) + len(ops[n].ValueBytes())
		}
		if _, err := s.term.commit(ctx, ops[:n]...); err != nil {
			return err
		}
		ops = ops[n:]
	}
	return nil
}

// deleteUnusedChunks deletes the chunks that a value does not use. If that fails, they stay
// until the next write or term.
func (s *Store) deleteUnusedChunks(ctx context.Context, name string, have chunkSet, used []string) {
	unused := maps.Clone(have)
	for _, id := range used {
		delete(unused, id)
	}
	var ops []clientv3.Op
	for id := range unused {
		have[id], ops = false, append(ops, clientv3.OpDelete(s.chunkKey(name, id)))
	}
	if s.commitInOrder(ctx, ops) == nil {
		for id := range unused {
			delete(have, id)
		}
	}
}

// index finds the chunks that earlier terms have written, and deletes those of writes that
// they did not finish.
func (s *Store) index(ctx context.Context) error {
	ctx, cancel := s.term.bind(ctx)
	defer cancel()
	keys, err := s.term.member.scan(ctx, chunksPrefix, clientv3.WithKeysOnly())
	if err != nil || len(keys) == 0 {
		return err
	}
	for key := range keys {
		dir, id := path.Split(key)
		name := strings.TrimSuffix(dir, "/")
		if s.chunks[name] == nil {
			s.chunks[name] = make(chunkSet)
		}
		s.chunks[name][id] = true
	}
	values, err := s.term.member.scan(ctx, valuesPrefix)
	if err != nil {
		return err
	}
	for name, have := range s.chunks {
		s.deleteUnusedChunks(ctx, name, have, digestsOf(values[name]))
	}
	return nil
}

// read returns the values whose names have a prefix, by the rest of each name.
func (s *Store) read(ctx context.Context, prefix string) (map[string][]byte, error) {
	ctx, cancel := s.term.bind(ctx)
	defer cancel()
	values, err := s.term.member.scan(ctx, valuesPrefix+prefix)
	if err != nil {
		return nil, wrap(err)
	}
	chunks, err := s.term.member.scan(ctx, chunksPrefix+prefix)
	if err == nil {
		err = s.term.confirm(ctx)
	}
	if err != nil {
		return nil, wrap(err)
	}
	for name, value := range values {
		var whole []byte
		for _, id := range digestsOf(value) {
			chunk := chunks[name+"/"+id]
			if digest(chunk) != id {
				return nil, wrap(fmt.Errorf("a chunk of %q is missing or changed; restore a backup into a new cluster", prefix+name))
			}
			whole = append(whole, chunk...)
			values[name] = whole
		}
	}
	return values, nil
}
