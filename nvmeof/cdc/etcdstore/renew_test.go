//go:build interop && linux

package etcdstore_test

import (
	"context"
	"io"
	"net"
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
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/etcdstore"
)

// A member needs no right beyond its cluster's keys. It does not log in for each renewal, and it
// leads again after a restart of etcd.
func TestLogin(t *testing.T) {
	if !lab.Isolated(t) {
		return
	}
	etcd := peer.StartEtcd(t, lab.Self(t))
	r, ctx := newRig(t), t.Context()
	must := func(_ any, err error) { t.Helper(); require.NoError(t, err) }
	for _, name := range []string{"root", "cdc"} {
		must(r.client.UserAdd(ctx, name, "password"))
		must(r.client.RoleAdd(ctx, name))
		must(r.client.UserGrantRole(ctx, name, name))
	}
	must(r.client.RoleGrantPermission(ctx, "cdc", r.prefix, clientv3.GetPrefixRangeEnd(r.prefix), clientv3.PermissionType(clientv3.PermReadWrite)))
	must(r.client.AuthEnable(ctx))

	var renewals atomic.Int64 // since the last login; each reads the leader key
	count := func(ctx context.Context, method string, request, reply any, c *grpc.ClientConn, invoke grpc.UnaryInvoker, o ...grpc.CallOption) error {
		switch request := request.(type) {
		case *etcdserverpb.AuthenticateRequest:
			renewals.Store(0)
		case *etcdserverpb.RangeRequest:
			if strings.HasSuffix(string(request.Key), "meta/leader") {
				renewals.Add(1)
			}
		}
		return invoke(ctx, method, request, reply, c, o...)
	}
	client, err := clientv3.New(clientv3.Config{
		Endpoints: []string{etcd.URL}, Username: "cdc", Password: "password",
		Logger: zap.NewNop(), DialOptions: []grpc.DialOption{grpc.WithChainUnaryInterceptor(count)},
	})
	require.NoError(t, err)
	t.Cleanup(func() { client.Close() })
	r.client = client

	other, err := etcdstore.New(etcdstore.Config{Client: client, Cluster: "other"})
	require.NoError(t, err)
	require.ErrorIs(t, other.Run(ctx, cdc.Config{}), rpctypes.ErrPermissionDenied)

	c, stop := r.lead(etcdstore.Config{Timeout: 6 * time.Second}, cdc.Config{})
	require.NoError(t, c.SetStatic(ctx, owner, record(1000, 4420).Entries))
	renewals.Store(0)
	require.Eventually(t, func() bool { return renewals.Load() >= 3 }, 30*time.Second, 10*time.Millisecond)
	stop()

	etcd.Kill()
	etcd.Start()
	c, _ = r.lead(etcdstore.Config{}, cdc.Config{})
	assert.NoError(t, c.Forget(ctx, owner))
}

// The client takes its servers in turn, so of two requests in a row, one goes to a server that hangs.
func TestOneOfTwoServersHangs(t *testing.T) {
	if !lab.Isolated(t) {
		return
	}
	etcd := peer.StartEtcd(t, lab.Self(t))
	var hangs atomic.Bool
	relay, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer relay.Close()
	go func() {
		client, err := relay.Accept()
		if err != nil {
			return
		}
		defer client.Close()
		server, err := net.Dial("tcp", strings.TrimPrefix(etcd.URL, "http://"))
		if err != nil {
			return
		}
		defer server.Close()
		go func() { _, _ = io.Copy(client, server) }()
		_, _ = io.Copy(lossy{server, &hangs}, client)
	}()
	r := newRig(t)
	r.client.SetEndpoints(etcd.URL, "http://"+relay.Addr().String())
	terms := make(chan context.Context, 8)
	r.run(r.member(etcdstore.Config{Timeout: 4 * time.Second, Serve: func(ctx context.Context, _ *cdc.CDC) { terms <- ctx }}), cdc.Config{})
	term := <-terms
	hangs.Store(true)
	select {
	case <-term.Done():
		t.Error(context.Cause(term))
	case <-time.After(4 * time.Second):
	}
}

// A lossy writer discards what it is given while drop is set.
type lossy struct {
	io.Writer
	drop *atomic.Bool
}

func (w lossy) Write(b []byte) (int, error) {
	if w.drop.Load() {
		return len(b), nil
	}
	return w.Writer.Write(b)
}
