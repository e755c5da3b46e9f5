//go:build interop && linux

package etcdstore_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/etcdstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

var port = netip.MustParseAddrPort("127.0.0.1:8009")

// run runs a member until stop is called or the test ends.
func (r *rig) run(m *etcdstore.Member, cfg cdc.Config) (stop func()) {
	ctx, cancel := context.WithCancel(r.Context())
	var wg sync.WaitGroup
	wg.Go(func() {
		if err := m.Run(ctx, cfg); r.client.Ctx().Err() == nil {
			assert.NoError(r, err)
		}
	})
	stop = func() { cancel(); wg.Wait() }
	r.Cleanup(stop)
	return stop
}

func (r *rig) dial() *nvmetcp.Client {
	c, err := nvmetcp.Dial(r.Context(), port, nvmetcp.ClientConfig{Host: fabrics.HostFor(owner)})
	require.NoError(r, err)
	r.Cleanup(func() { c.Close() })
	return c
}

// A leader that is cut off does not know that its lease has gone, and must be waited for.
func testLeaseEndsEarly(r *rig) {
	serving := make(chan struct{}, 1)
	first := r.member(etcdstore.Config{Timeout: 4 * time.Second, Serve: func(context.Context, *cdc.CDC) { serving <- struct{}{} }})
	r.run(first, cdc.Config{})
	<-serving
	r.client.Close()

	other := newRig(r.T)
	var claim struct {
		Lease clientv3.LeaseID `json:"lease,string"`
	}
	require.NoError(r, json.Unmarshal(other.get("meta/leader").Kvs[0].Value, &claim))
	_, err := other.client.Revoke(r.Context(), claim.Lease)
	require.NoError(r, err)
	other.open()
	assert.False(r, first.Leading())
}

func testHooks(r *rig) {
	events := make(chan string, 16)
	member := func(name string, failures int) *etcdstore.Member {
		note := func(hook string) {
			conn, err := net.Dial("tcp", port.String())
			if err == nil {
				conn.Close()
			}
			events <- fmt.Sprint(name, " ", hook, " open=", err == nil)
		}
		return r.member(etcdstore.Config{
			Acquire: func(context.Context) error {
				if note("acquire"); failures > 0 {
					failures--
					return errors.New("no address")
				}
				return nil
			},
			Serve:   func(context.Context, *cdc.CDC) { note("serve") },
			Release: func() { note("release") },
		})
	}
	expect := func(want ...string) {
		for _, w := range want {
			require.Equal(r, w, <-events)
		}
	}
	require.ErrorContains(r, member("x", 1).Run(r.Context(), cdc.Config{}), "no address")
	expect("x acquire open=false", "x release open=false")

	a, b := member("a", 0), member("b", 1)
	stop := r.run(a, cdc.Config{})
	expect("a acquire open=false", "a serve open=true")
	var last nvmetcp.ControllerInfo
	for range 100 { // more than a term reserves at first
		last = r.dial().Controller()
	}

	polls := make(chan struct{}, 100)
	r.intercept.Store(new(func(request any, _ func(context.Context) error) error {
		if _, ok := request.(*etcdserverpb.LeaseTimeToLiveRequest); ok {
			polls <- struct{}{}
		}
		return nil
	}))
	var renamed cdc.Config
	renamed.Controller.NQN = "nqn.2026-01.org.example:other"
	r.run(b, renamed)
	<-polls
	r.intercept.Store(nil)
	assert.True(r, a.Leading() && !b.Leading())
	stop()
	expect("a release open=false", "b acquire open=false", "b release open=false", "b acquire open=false", "b serve open=true")
	assert.True(r, b.Leading() && !a.Leading())
	next := r.dial().Controller()
	assert.Equal(r, last.NQN, next.NQN)
	assert.Greater(r, next.ID, last.ID)
}

// lead runs a member until it leads.
func (r *rig) lead(cfg etcdstore.Config, c cdc.Config) (leader *cdc.CDC, stop func()) {
	cdcs := make(chan *cdc.CDC, 1)
	cfg.Serve = func(_ context.Context, c *cdc.CDC) { cdcs <- c }
	stop = r.run(r.member(cfg), c)
	return <-cdcs, stop
}

// A member's zones replace the cluster's after a clean stop, and never after a failure.
func testZonesAtTheStart(r *rig) {
	start := func(group string) (inForce string, warned bool) {
		var log bytes.Buffer
		c, stop := r.lead(etcdstore.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))},
			cdc.Config{Zones: &zoning.DB{Groups: []zoning.Group{{ID: zoning.GroupID{Name: group}}}}})
		zones, err := c.Zones()
		require.NoError(r, err)
		stop()
		require.Len(r, zones.Groups, 1)
		return zones.Groups[0].ID.Name, strings.Contains(log.String(), "keeping the cluster's zones")
	}
	for _, step := range []struct {
		failed      bool
		group, want string
	}{{true, "a", "a"}, {false, "b", "b"}, {true, "a", "b"}, {true, "b", "b"}} {
		if step.failed {
			r.put("meta/leader", `{"settled":true}`) // a claim that has run out
		}
		got, warned := start(step.group)
		assert.Equal(r, step.want, got, step)
		assert.Equal(r, step.want != step.group, warned, step)
	}
}

// A reservation that fails is made again by the next connection.
func testControllerIDs(r *rig) {
	_, stop := r.lead(etcdstore.Config{}, cdc.Config{})
	r.onTxn(func(*etcdserverpb.TxnRequest, func(context.Context) error) error { return rpctypes.ErrGRPCNoSpace })
	for range 40 {
		r.dial()
	}
	r.intercept.Store(nil)
	last := r.dial().Controller().ID
	stop()
	r.lead(etcdstore.Config{}, cdc.Config{})
	assert.Greater(r, r.dial().Controller().ID, last)
}

// A leader goes on serving, refuses changes, and takes them again when there is room.
func testFullQuota(r *rig) {
	c, _ := r.lead(etcdstore.Config{Timeout: 4 * time.Second}, cdc.Config{})
	ctx := r.Context()
	require.NoError(r, c.SetStatic(ctx, owner, record(1, 4420).Entries))
	var err error
	for i := 0; i < 100 && err == nil; i++ {
		_, err = r.client.Put(ctx, "filler", strings.Repeat("x", 1<<20))
	}
	require.ErrorIs(r, err, rpctypes.ErrNoSpace)
	require.ErrorIs(r, c.SetStatic(ctx, owner, record(2, 4420).Entries), rpctypes.ErrNoSpace)
	time.Sleep(4 * time.Second) // a whole timeout
	log, err := r.dial().ReadLog(ctx, nvmetcp.LogOptions{})
	require.NoError(r, err)
	assert.Len(r, log.Entries, 1)
	assert.NoError(r, c.Forget(ctx, owner), "a removal needs no room")

	_, err = r.client.Compact(ctx, r.get("meta/leader").Header.Revision, clientv3.WithCompactPhysical())
	require.NoError(r, err)
	_, err = r.client.Defragment(ctx, r.client.Endpoints()[0])
	require.NoError(r, err)
	_, err = r.client.AlarmDisarm(ctx, new(clientv3.AlarmMember))
	require.NoError(r, err)
	assert.NoError(r, c.SetStatic(ctx, owner, record(2, 4420).Entries))
}
