package etcdstore

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/nvmfkit/nvmfkit/internal/wait"
)

const (
	version = "1"

	metaPrefix  = "meta/"
	versionKey  = metaPrefix + "version"
	leaderKey   = metaPrefix + "leader"
	identityKey = metaPrefix + "identity"

	// A standby polls the leader key, because a watch reports nothing on a server that
	// hangs or is cut off from the others.
	pollsPerTimeout = 15
	maxPollInterval = 700 * time.Millisecond

	// leaseSlack is how much longer than the timeout a lease lasts, so that its age can be read.
	leaseSlack = 30 * time.Second
)

// A claim is the value of the leader key. A member releases the key with the zero claim if the
// last CDC that ran was stopped cleanly, and otherwise with one that is only settled.
type claim struct {
	Lease   clientv3.LeaseID `json:"lease,string,omitzero"`
	Seconds int64            `json:"timeout,omitzero"`

	// Settled says that all earlier terms are over, so only this lease matters.
	Settled bool `json:"settled,omitzero"`
}

func (c claim) timeout() time.Duration { return time.Duration(c.Seconds) * time.Second }

func (m *Member) putClaim(c claim) clientv3.Op {
	value, _ := json.Marshal(c) // It cannot fail.
	return clientv3.OpPut(m.prefix+leaderKey, string(value))
}

// An incumbent is the claim that a member has found.
type incumbent struct {
	claim
	revision int64
}

func (m *Member) incumbent(ctx context.Context) (found incumbent, err error) {
	meta, err := m.get(ctx, metaPrefix, clientv3.WithPrefix())
	if err != nil {
		return found, err
	}
	for _, kv := range meta.Kvs {
		switch key := string(kv.Key); {
		case key == m.prefix+versionKey && string(kv.Value) != version:
			return found, fmt.Errorf("%w: it has version %.20q, and this one knows %s", ErrNewer, kv.Value, version)
		case key == m.prefix+leaderKey:
			found.revision, err = kv.ModRevision, json.Unmarshal(kv.Value, &found.claim)
		}
	}
	if len(meta.Kvs) > 0 && (found.revision == 0 || err != nil) {
		// Somebody has deleted or overwritten the key, and the leader may not know yet.
		found.claim = claim{Seconds: int64(m.cfg.Timeout / time.Second)}
	}
	return found, nil
}

// remaining returns how long the holder of c may go on answering unless it renews its
// lease, and the Raft term in which etcd said so. The Raft term is 0 if there is no lease
// to read.
func (m *Member) remaining(ctx context.Context, c claim) (d time.Duration, raftTerm uint64, err error) {
	if c.Lease == clientv3.NoLease {
		return c.timeout(), 0, nil
	}
	lease, err := ask(ctx, m, func(ctx context.Context) (*clientv3.LeaseTimeToLiveResponse, error) {
		return m.cfg.Client.TimeToLive(ctx, c.Lease)
	})
	if err != nil || lease.TTL < 0 {
		return c.timeout(), 0, err
	}
	age := max(lease.GrantedTTL-lease.TTL-1, 0) // at least, since TTL is rounded down
	return c.timeout() - time.Duration(age)*time.Second, lease.RaftTerm, nil
}

// awaitVacancy returns the claim of a leader that has stopped or no longer renews its
// lease. It calls occupied whenever it finds one that has not.
func (m *Member) awaitVacancy(ctx context.Context, occupied func()) (incumbent, error) {
	for {
		old, err := m.incumbent(ctx)
		if err != nil {
			return old, err
		}
		if left, raftTerm, err := m.remaining(ctx, old.claim); err != nil || left <= 0 || raftTerm == 0 {
			return old, err
		}
		occupied()
		if err := wait.Sleep(ctx, min(m.cfg.Timeout/pollsPerTimeout, maxPollInterval)); err != nil {
			return old, err
		}
	}
}

// campaign returns a term, once every earlier one is over.
func (m *Member) campaign(ctx context.Context, occupied func()) (*term, error) {
	for {
		old, err := m.awaitVacancy(ctx, occupied)
		if err != nil {
			return nil, err
		}
		t, err := m.newTerm(ctx, old)
		if err != nil {
			return nil, err
		}
		if err = t.succeed(ctx, old.claim); err == nil {
			return t, nil
		}
		if t.close(); !errors.Is(err, ErrNotLeader) {
			return nil, err
		}
	}
}

// succeed takes the leader key from old, and waits until that term is over.
func (t *term) succeed(ctx context.Context, old claim) error {
	m := t.member
	ctx, cancel := t.bind(ctx)
	defer cancel()
	pending := claim{Lease: t.lease, Seconds: max(old.Seconds, t.claim().Seconds)}
	claimedIn, err := t.commit(ctx, m.putClaim(pending), clientv3.OpPut(m.prefix+versionKey, version))
	if err != nil {
		return err
	}
	t.wg.Go(t.keep)

	// No renewal of the old lease is confirmed from here on, so its age now is what counts.
	left, raftTerm, err := m.remaining(ctx, old)
	if err != nil {
		return err
	} else if !old.Settled || raftTerm != claimedIn {
		left = old.timeout()
	}
	if wait.Sleep(ctx, left) != nil {
		return context.Cause(ctx)
	}
	t.settled = true
	_, err = t.commit(ctx, m.putClaim(t.claim()))
	return err
}
