package etcdstore

import (
	"context"
	"errors"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
)

const renewalsPerTimeout = 12

// keep renews the lease. No renewal waits for the last, which may be at a server that hangs.
func (t *term) keep() {
	idle := make(chan *leaseStream, 1)
	for t.Held() {
		t.wg.Go(func() { t.renew(idle) })
		select {
		case <-time.After(t.member.cfg.Timeout / renewalsPerTimeout):
		case <-t.ctx.Done():
		}
	}
}

// renew moves the deadline. etcd's leader renews a lease without a quorum, even if it has been
// replaced, so a renewal counts only if a read then finds the same Raft term and our claim.
//
// It uses the idle stream, if there is one, because the client logs in for each new stream, which
// costs etcd a password hash and a write. The client also takes its servers in turn, so with two
// of them, a new stream for each renewal could send every read to the one that hangs.
func (t *term) renew(idle chan *leaseStream) {
	m, deadline := t.member, time.Now().Add(t.length())
	ctx, cancel := context.WithDeadline(t.ctx, deadline)
	defer cancel()
	var s *leaseStream
	select {
	case s = <-idle:
	default:
		s = new(leaseStream)
		s.ctx, s.close = context.WithCancel(t.ctx)
	}
	stop := context.AfterFunc(ctx, s.close)
	renewal, err := s.keepAlive(m.cfg.Client, t.lease)
	if stop(); err != nil {
		if s.close(); errors.Is(err, rpctypes.ErrLeaseNotFound) {
			t.end(errExpired)
		}
		return
	}
	select {
	case idle <- s:
	default:
		s.close()
	}
	key, err := m.cfg.Client.Get(ctx, m.prefix+leaderKey)
	if err != nil || !t.observe(key.Kvs) {
		return
	}
	if key.Header.RaftTerm != renewal.RaftTerm {
		s.close() // Its server may be cut off from the others.
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.Held() && deadline.After(*t.deadline.Load()) {
		t.deadline.Store(&deadline)
	}
}

// A leaseStream carries one renewal at a time to one server. It opens at the first.
type leaseStream struct {
	ctx    context.Context
	close  context.CancelFunc
	stream etcdserverpb.Lease_LeaseKeepAliveClient
}

// keepAlive is like the client's KeepAliveOnce, but leaves the stream open.
func (s *leaseStream) keepAlive(c *clientv3.Client, lease clientv3.LeaseID) (_ *etcdserverpb.ResponseHeader, err error) {
	if c.ActiveConnection() == nil { // The server is in this process.
		renewal, err := c.KeepAliveOnce(s.ctx, lease)
		if err != nil {
			return nil, err
		}
		return renewal.ResponseHeader, nil
	}
	if s.stream == nil {
		if s.stream, err = clientv3.RetryLeaseClient(c).LeaseKeepAlive(s.ctx, grpc.WaitForReady(true)); err != nil {
			return nil, err
		}
	}
	if err := s.stream.Send(&etcdserverpb.LeaseKeepAliveRequest{ID: int64(lease)}); err != nil {
		return nil, err
	}
	renewal, err := s.stream.Recv()
	if err == nil && renewal.TTL <= 0 {
		err = rpctypes.ErrLeaseNotFound
	}
	return renewal.GetHeader(), err
}
