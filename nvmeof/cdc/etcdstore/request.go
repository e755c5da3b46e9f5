package etcdstore

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/nvmfkit/nvmfkit/internal/wait"
)

// tryTimeout is short at first, since the client's next try goes to another server.
var tryTimeout = wait.Backoff{First: 500 * time.Millisecond, Limit: 16 * time.Second}

const retryPause = 50 * time.Millisecond

// ask repeats a request until etcd answers or refuses it, or ctx ends.
func ask[R any](ctx context.Context, m *Member, request func(context.Context) (R, error)) (R, error) {
	for tries := 1; ; tries++ {
		try, cancel := context.WithTimeout(ctx, tryTimeout.After(tries))
		response, err := request(try)
		cancel()
		switch {
		case err == nil || refused(err):
			if m.unreachable.Swap(false) {
				m.cfg.Logger.Warn("etcd answers again")
			}
			return response, err
		case m.cfg.Client.Ctx().Err() != nil:
			return response, fmt.Errorf("etcd's client: %w", net.ErrClosed)
		case wait.Sleep(ctx, retryPause*time.Duration(min(tries, 10))) != nil:
			return response, context.Cause(ctx)
		case tries >= 3 && !m.unreachable.Swap(true):
			m.cfg.Logger.Warn("etcd does not answer; trying on", "err", err)
		}
	}
}

// refused reports whether err is an answer that another try would get too.
func refused(err error) bool {
	code := status.Code(err)
	if e, ok := errors.AsType[rpctypes.EtcdError](err); ok {
		code = e.Code()
	}
	switch code {
	case codes.InvalidArgument, codes.NotFound, codes.PermissionDenied, codes.Unauthenticated, codes.ResourceExhausted, codes.DataLoss:
		return !errors.Is(err, rpctypes.ErrTooManyRequests)
	}
	return errors.Is(err, errDeposed)
}

func (m *Member) get(ctx context.Context, key string, options ...clientv3.OpOption) (*clientv3.GetResponse, error) {
	return ask(ctx, m, func(ctx context.Context) (*clientv3.GetResponse, error) {
		return m.cfg.Client.Get(ctx, m.prefix+key, options...)
	})
}

// scan returns the values of the keys with a prefix, by the rest of each key. Its pages are
// of different revisions, so it is for the leader, while that writes nothing.
func (m *Member) scan(ctx context.Context, prefix string, options ...clientv3.OpOption) (map[string][]byte, error) {
	options = append(options, clientv3.WithRange(clientv3.GetPrefixRangeEnd(m.prefix+prefix)), clientv3.WithLimit(512))
	all := make(map[string][]byte)
	for from := prefix; ; {
		page, err := m.get(ctx, from, options...)
		if err != nil {
			return nil, err
		}
		for _, kv := range page.Kvs {
			rest := string(kv.Key[len(m.prefix+prefix):])
			all[rest], from = kv.Value, prefix+rest+"\x00"
		}
		if !page.More {
			return all, nil
		}
	}
}
