package etcdstore

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// releaseTimeout bounds a stop while etcd is away. The successor then waits for the lease.
const releaseTimeout = 2 * time.Second

var (
	errExpired = fmt.Errorf("%w: it could not renew its lease in time", ErrNotLeader)
	errDeposed = fmt.Errorf("%w: another has taken over", ErrNotLeader)
	errMoved   = errors.New("another write of this member has touched the leader key")
)

// A term is one member's hold on the leader key.
type term struct {
	member   *Member
	lease    clientv3.LeaseID
	settled  bool                      // all earlier terms are over
	orderly  bool                      // the last CDC that ran, if there was one, was stopped cleanly
	deadline atomic.Pointer[time.Time] // only moves later

	ctx context.Context // ends with the term
	end context.CancelCauseFunc
	wg  sync.WaitGroup

	mu       sync.Mutex
	revision int64 // of the leader key, on which writes are conditional
	unknown  int64 // the last revision on which a write with an unknown outcome rests, or -1
}

// newTerm gets a lease for a claim that is to replace old.
func (m *Member) newTerm(ctx context.Context, old incumbent) (*term, error) {
	t := &term{member: m, orderly: old.claim == claim{}, revision: old.revision, unknown: -1}
	lease, err := ask(ctx, m, func(ctx context.Context) (*clientv3.LeaseGrantResponse, error) {
		t.deadline.Store(new(time.Now().Add(t.length())))
		return m.cfg.Client.Grant(ctx, int64((m.cfg.Timeout+leaseSlack)/time.Second))
	})
	if err != nil {
		return nil, err
	}
	t.lease = lease.ID
	t.ctx, t.end = context.WithCancelCause(context.Background())
	t.wg.Go(t.expire)
	return t, nil
}

// length is how long a renewal holds. The rest of the timeout is for closing the port, and
// for clocks that run at different rates.
func (t *term) length() time.Duration { return t.member.cfg.Timeout * 9 / 10 }

func (t *term) claim() claim { return claim{t.lease, int64(t.member.cfg.Timeout / time.Second), true} }

// Held reports whether the term lasts. Once it has said no, it always does. It asks the wall
// clock too, because the monotonic one stands still while a machine is suspended.
func (t *term) Held() bool {
	if deadline, now := *t.deadline.Load(), time.Now(); !now.Before(deadline) || !now.Round(0).Before(deadline) {
		t.end(errExpired)
	}
	return t.ctx.Err() == nil
}

// bind returns a context that also ends with the term.
func (t *term) bind(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(t.ctx, func() { cancel(context.Cause(t.ctx)) })
	if !t.Held() {
		cancel(context.Cause(t.ctx))
	}
	return ctx, func() { stop(); cancel(nil) }
}

// expire ends the term at its deadline, if nobody asks Held.
func (t *term) expire() {
	for t.Held() {
		select {
		case <-time.After(time.Until(*t.deadline.Load())):
		case <-t.ctx.Done():
		}
	}
}

// observe takes a reading of the leader key, and ends the term unless that has our claim.
func (t *term) observe(key []*mvccpb.KeyValue) (ours bool) {
	var c claim
	if len(key) == 0 || json.Unmarshal(key[0].Value, &c) != nil || c.Lease != t.lease {
		t.end(errDeposed)
		return false
	}
	t.advance(key[0].ModRevision)
	return true
}

func (t *term) advance(revision int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.revision = max(t.revision, revision)
}

// confirm fails if another member may have written since the term began.
func (t *term) confirm(ctx context.Context) error {
	key, err := t.member.get(ctx, leaderKey)
	if err == nil && !t.observe(key.Kvs) {
		return errDeposed
	}
	return err
}

// commit performs ops, which must be safe to repeat, if the member still has the leader key.
// It returns a Raft term by which that had happened. A claim must be the first of ops.
//
// A transaction that got no answer may yet arrive, and must not then undo a later one. So the
// next also touches the leader key, which fails the condition of all that are on their way.
func (t *term) commit(ctx context.Context, ops ...clientv3.Op) (raftTerm uint64, err error) {
	m, key := t.member, t.member.prefix+leaderKey
	claims := string(ops[0].KeyBytes()) == key
	return ask(ctx, m, func(ctx context.Context) (uint64, error) {
		t.mu.Lock()
		revision, then := t.revision, ops
		touches := claims || t.unknown == revision
		t.mu.Unlock()
		if touches && !claims {
			then = append(slices.Clip(ops), m.putClaim(t.claim()))
		}
		txn, err := m.cfg.Client.Txn(ctx).If(clientv3.Compare(clientv3.ModRevision(key), "=", revision)).
			Then(then...).Else(clientv3.OpGet(key)).Commit()
		if err != nil {
			if !refused(err) { // What etcd has answered is no longer on its way.
				t.mu.Lock()
				t.unknown = max(t.unknown, revision)
				t.mu.Unlock()
			}
			return 0, err
		}
		if txn.Succeeded {
			if touches && t.ctx.Err() == nil { // No write may rest on the revision of a release.
				t.advance(txn.Header.Revision)
			}
			return txn.Header.RaftTerm, nil
		}
		switch found := txn.Responses[0].GetResponseRange().Kvs; {
		case !t.observe(found):
			return 0, errDeposed
		case claims && bytes.Equal(found[0].Value, ops[0].ValueBytes()): // An earlier try has arrived.
			return txn.Header.RaftTerm, nil
		}
		return 0, errMoved
	})
}

// close ends the term, and lets a successor begin at once. The caller has stopped answering.
// A claim that has not settled stays, since an earlier term may not be over.
func (t *term) close() {
	t.end(ErrNotLeader)
	t.wg.Wait()
	if t.settled {
		ctx, cancel := context.WithTimeout(context.Background(), releaseTimeout)
		defer cancel()
		_, _ = t.commit(ctx, t.member.putClaim(claim{Settled: !t.orderly})) // Otherwise the lease grows old.
	}
}
