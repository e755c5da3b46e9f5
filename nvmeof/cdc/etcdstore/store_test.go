//go:build interop && linux

package etcdstore_test

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/internal/interop/peer"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/backup"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/etcdstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/storetest"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

func TestMain(m *testing.M) { lab.Main(m, nil) }

func TestEtcd(t *testing.T) {
	if !lab.Isolated(t) {
		return
	}
	peer.StartEtcd(t, lab.Self(t), "--quota-backend-bytes", fmt.Sprint(48<<20))
	t.Run("Conformance", func(t *testing.T) {
		storetest.Run(t, func(t *testing.T) storetest.Opener {
			m := newRig(t).member(etcdstore.Config{})
			return func() (cdc.Store, error) { return m.Open(t.Context()) }
		})
	})
	for _, test := range []struct {
		name string
		run  func(*rig)
	}{
		{"Format", testFormat},
		{"LargeRecord", testLargeRecord},
		{"LateWrite", testLateWrite},
		{"SlowWrites", testSlowWrites},
		{"Move", testMove},
		{"ZonesAtTheStart", testZonesAtTheStart},
		{"ControllerIDs", testControllerIDs},
		{"LeaseEndsEarly", testLeaseEndsEarly},
		{"Hooks", testHooks},
		{"FullQuota", testFullQuota},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(newRig(t)) })
	}
}

// A rig is an empty cluster, and a client whose requests a test can intercept.
type rig struct {
	*testing.T
	client    *clientv3.Client
	cluster   string
	prefix    string
	latency   atomic.Int64 // a Duration: a transaction with less time than this gets no answer
	intercept atomic.Pointer[func(request any, send func(context.Context) error) error]
}

func newRig(t *testing.T) *rig {
	r := &rig{T: t, cluster: strings.ReplaceAll(t.Name(), "/", ".")}
	r.prefix = "/nvmfkit/cdc/" + r.cluster + "/"
	intercept := func(ctx context.Context, method string, request, reply any, c *grpc.ClientConn, invoke grpc.UnaryInvoker, o ...grpc.CallOption) error {
		send := func(ctx context.Context) error { return invoke(ctx, method, request, reply, c, o...) }
		if f := r.intercept.Load(); f != nil {
			if err := (*f)(request, send); err != nil {
				return err
			}
		}
		err := send(ctx)
		if deadline, ok := ctx.Deadline(); ok && strings.HasSuffix(method, "/Txn") && time.Until(deadline) < time.Duration(r.latency.Load()) {
			return rpctypes.ErrGRPCTimeout
		}
		return err
	}
	var err error
	r.client, err = clientv3.New(clientv3.Config{
		Endpoints: []string{"127.0.0.1:2379"}, Logger: zap.NewNop(), DialOptions: []grpc.DialOption{grpc.WithChainUnaryInterceptor(intercept)},
	})
	require.NoError(t, err)
	t.Cleanup(func() { r.client.Close() })
	return r
}

// onTxn has f called before each transaction. An error takes the place of sending it.
func (r *rig) onTxn(f func(txn *etcdserverpb.TxnRequest, send func(context.Context) error) error) {
	r.intercept.Store(new(func(request any, send func(context.Context) error) error {
		if txn, ok := request.(*etcdserverpb.TxnRequest); ok {
			return f(txn, send)
		}
		return nil
	}))
}

// member returns a member with a timeout that a loaded machine keeps, unless cfg has one.
func (r *rig) member(cfg etcdstore.Config) *etcdstore.Member {
	cfg.Client, cfg.Cluster, cfg.Timeout = r.client, r.cluster, cmp.Or(cfg.Timeout, 30*time.Second)
	m, err := etcdstore.New(cfg)
	require.NoError(r, err)
	return m
}

func (r *rig) open() *etcdstore.Store {
	s, err := r.member(etcdstore.Config{}).Open(r.Context())
	require.NoError(r, err)
	r.Cleanup(func() { s.Close() })
	return s
}

func (r *rig) get(key string, options ...clientv3.OpOption) *clientv3.GetResponse {
	response, err := r.client.Get(r.Context(), r.prefix+key, options...)
	require.NoError(r, err)
	return response
}

func (r *rig) put(key, value string) {
	_, err := r.client.Put(r.Context(), r.prefix+key, value)
	require.NoError(r, err)
}

func (r *rig) chunks() int64 {
	return r.get("chunks/", clientv3.WithPrefix(), clientv3.WithCountOnly()).Count
}

func (r *rig) requireHolds(s cdc.Store, want cdc.Record) {
	r.Helper()
	got, err := s.Load(r.Context())
	require.NoError(r, err)
	require.True(r, len(got) == 1 && got[0].Equal(want), "the store has another record")
}

const owner = "nqn.2026-01.org.example:array"

func record(n int, port uint16) cdc.Record {
	r, addr := cdc.Record{NQN: owner}, netip.AddrPortFrom(netip.MustParseAddr("192.0.2.7"), port)
	for i := range n {
		r.Entries = append(r.Entries, fabrics.Entry{NQN: fabrics.NQN(fmt.Sprint("nqn.2026-01.org.example:vol", i)), Transport: fabrics.TCP, Addr: addr})
	}
	return r
}

// This is a sample of version 1, which must never be edited to make a change pass.
func testFormat(r *rig) {
	const value = `{"parts":{},"head":{"entries":[{"nqn":"nqn.2026-01.org.example:vol0","transport":"tcp","addr":"192.0.2.7:4420"}]}}`
	r.put("meta/version", "1")
	r.put("meta/leader", "{}")
	r.put("values/records/"+owner, "chunks e5bc80810d8b8c6dccb6deab")
	r.put("chunks/records/"+owner+"/e5bc80810d8b8c6dccb6deab", value)
	r.put("values/pulls", `["192.0.2.7:8009"]`)
	r.put("values/zones", `{"groups":[{"name":"g","generation":2}]}`)
	s := r.open()
	state, err := cdc.LoadState(r.Context(), s)
	require.NoError(r, err)
	assert.Equal(r, cdc.State{
		Records: []cdc.Record{record(1, 4420)}, Pulls: []netip.AddrPort{netip.MustParseAddrPort("192.0.2.7:8009")},
		Zones: &zoning.DB{Groups: []zoning.Group{{ID: zoning.GroupID{Name: "g"}, Generation: 2}}},
	}, state)

	r.put("chunks/records/"+owner+"/e5bc80810d8b8c6dccb6deab", "{}")
	_, err = s.Load(r.Context())
	assert.ErrorContains(r, err, "missing or changed")
	require.NoError(r, s.Put(r.Context(), record(1, 4420)))
	assert.Equal(r, value, string(r.get("values/records/" + owner).Kvs[0].Value))

	r.put("meta/version", "2")
	assert.ErrorIs(r, r.member(etcdstore.Config{}).Run(r.Context(), cdc.Config{}), etcdstore.ErrNewer)
}

func testLargeRecord(r *rig) {
	s, old := r.open(), record(16_384, 4420)
	require.NoError(r, s.Put(r.Context(), old))

	var written int
	r.onTxn(func(txn *etcdserverpb.TxnRequest, _ func(context.Context) error) error {
		for _, op := range txn.Success {
			written += len(op.GetRequestPut().GetValue())
		}
		return nil
	})
	old = old.Clone() // The store may keep what it is given.
	old.Entries[5000].PortID++
	require.NoError(r, s.Put(r.Context(), old))
	assert.Less(r, written, 32<<10, "bytes for a change to one entry")
	chunks := r.chunks()

	// The leader gets no further than the second transaction of a change to every entry.
	var txns int
	r.onTxn(func(*etcdserverpb.TxnRequest, func(context.Context) error) error {
		if txns++; txns > 2 {
			return rpctypes.ErrGRPCNoSpace
		}
		return nil
	})
	require.ErrorIs(r, s.Put(r.Context(), record(16_384, 4421)), rpctypes.ErrNoSpace)
	r.intercept.Store(nil)
	require.Greater(r, r.chunks(), chunks)
	s.Close()
	assert.ErrorIs(r, s.Delete(r.Context(), owner), etcdstore.ErrNotLeader)
	_, err := r.client.Compact(r.Context(), r.get("meta/leader").Header.Revision)
	require.NoError(r, err)

	s = r.open()
	r.requireHolds(s, old)
	assert.Equal(r, chunks, r.chunks())
	require.NoError(r, s.Delete(r.Context(), owner))
	assert.Zero(r, r.chunks())
}

// A request that got no answer reaches etcd after a later one has been acknowledged.
func testLateWrite(r *rig) {
	s := r.open()
	for _, givesUp := range []bool{false, true} {
		ctx, cancel := context.WithCancel(r.Context())
		var late func(context.Context) error
		r.onTxn(func(_ *etcdserverpb.TxnRequest, send func(context.Context) error) error {
			r.intercept.Store(nil)
			if late = send; givesUp {
				cancel()
			}
			return rpctypes.ErrGRPCTimeout
		})
		err := s.Put(ctx, record(1, 1))
		cancel()
		require.Equal(r, givesUp, err != nil, "%v", err)
		require.NoError(r, s.Put(r.Context(), record(2, 2)))
		require.NoError(r, late(r.Context()))
		r.requireHolds(s, record(2, 2))
	}

	// The write of a leader that has yet to learn of its successor fails too.
	r.onTxn(func(*etcdserverpb.TxnRequest, func(context.Context) error) error {
		r.put("meta/leader", "{}")
		return nil
	})
	require.ErrorIs(r, s.Put(r.Context(), record(3, 3)), etcdstore.ErrNotLeader)
	r.intercept.Store(nil)
	r.requireHolds(r.open(), record(2, 2))
}

// Each write takes effect, and its answer comes too late for the first two tries.
func testSlowWrites(r *rig) {
	r.latency.Store(int64(1100 * time.Millisecond))
	s := r.open()
	for n := range 3 {
		require.NoError(r, s.Put(r.Context(), record(n+1, 4420)))
	}
	r.latency.Store(0)
	r.requireHolds(s, record(3, 4420))
}

func testMove(r *rig) {
	file := func() cdc.Store {
		s, err := boltstore.Open(filepath.Join(r.TempDir(), "cdc.db"))
		require.NoError(r, err)
		r.Cleanup(func() { s.Close() })
		return s
	}
	want := cdc.State{
		Records: []cdc.Record{record(500, 4420)}, Pulls: []netip.AddrPort{netip.MustParseAddrPort("192.0.2.7:8009")},
		Zones: &zoning.DB{Groups: []zoning.Group{{ID: zoning.GroupID{Name: "g"}, Generation: 2}}},
	}
	state := want
	for _, s := range []cdc.Store{file(), r.open(), file()} {
		require.NoError(r, cdc.Restore(r.Context(), s, state))
		loaded, err := cdc.LoadState(r.Context(), s)
		require.NoError(r, err)
		var b bytes.Buffer
		require.NoError(r, backup.Write(&b, loaded))
		state, err = backup.Read(&b)
		require.NoError(r, err)
	}
	assert.Equal(r, want, state)
}
