package etcdstore

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const (
	generationsPerTerm = 1 << 40

	// These bound the IDs that a term reserves at a time. There are only 65,519, and those
	// that a term has reserved but not used are skipped.
	minControllers = 32
	maxControllers = 1024
)

// An identity holds the names and counters that make the members appear as one CDC.
type identity struct {
	NQN         fabrics.NQN `json:"nqn"`
	Instance    string      `json:"instance"`
	Generation  uint64      `json:"generation,string"`  // the first of the latest term
	Controllers uint64      `json:"controllers,string"` // how many have been reserved
}

// counters is the [cdc.Term] of a term.
type counters struct {
	*term
	generation uint64

	mu          sync.Mutex
	stored      identity
	first, next uint64 // of this term's controllers
}

// assume gives c the cluster's names, and reserves the term's counters. At a takeover the
// stored names stay, and otherwise those that c has replace them.
func (t *term) assume(ctx context.Context, c *nvmeof.Controller, takeover bool) (*counters, error) {
	m := t.member
	key, err := m.get(ctx, identityKey)
	if err != nil {
		return nil, wrap(err)
	}
	var id identity
	if len(key.Kvs) > 0 {
		if err := json.Unmarshal(key.Kvs[0].Value, &id); err != nil {
			return nil, unreadable(identityKey, err)
		}
	}
	if !takeover {
		id.NQN, id.Instance = cmp.Or(c.NQN, id.NQN), cmp.Or(c.Instance, id.Instance)
	}
	id.NQN = cmp.Or(id.NQN, c.NQN, fabrics.DeriveUUID(rand.Text()).NQN())
	id.Instance = cmp.Or(id.Instance, c.Instance, m.cfg.Cluster+"-cdc")
	if cmp.Or(c.NQN, id.NQN) != id.NQN || cmp.Or(c.Instance, id.Instance) != id.Instance {
		m.cfg.Logger.Warn("keeping the cluster's names; to change them, stop all members cleanly", "nqn", id.NQN, "instance", id.Instance)
	}
	c.NQN, c.Instance = id.NQN, id.Instance

	// The clock, counted as a lone CDC does, matters after a move from a state file and
	// after etcd has gone back to a snapshot.
	id.Generation = max(id.Generation+generationsPerTerm, uint64(time.Now().UnixMicro())<<12)
	n := &counters{term: t, generation: id.Generation, stored: id, first: id.Controllers, next: id.Controllers}
	return n, wrap(n.reserve(ctx))
}

// reserve lets the term make more controllers: as many again as it has made, within the bounds.
func (n *counters) reserve(ctx context.Context) error {
	id := n.stored
	id.Controllers = n.next + min(max(n.next-n.first, minControllers), maxControllers)
	value, _ := json.Marshal(id) // It cannot fail.
	if _, err := n.commit(ctx, clientv3.OpPut(n.member.prefix+identityKey, string(value))); err != nil {
		return err
	}
	n.stored = id
	return nil
}

func (n *counters) FirstGeneration() uint64 { return n.generation }

func (n *counters) NextController() uint64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.next >= n.stored.Controllers {
		ctx, cancel := context.WithTimeout(n.ctx, n.member.cfg.Timeout)
		defer cancel()
		// If etcd is full, it is better that a successor repeats an ID than that hosts are refused.
		if err := n.reserve(ctx); err != nil && n.Held() {
			n.member.cfg.Logger.Warn("cannot reserve controller IDs", "err", err)
		}
	}
	n.next++
	return n.next - 1
}
