package etcdstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

var (
	// ErrNotLeader is wrapped by the errors of a [Store] whose term is over.
	ErrNotLeader = errors.New("this member no longer leads")

	// ErrNewer is wrapped by the error for a cluster that a later release has written.
	ErrNewer = errors.New("the cluster's state is of a later release")
)

// Config configures a [Member]. Only Client is required.
type Config struct {
	// Client is the connection to etcd, with whatever TLS and login that needs. The member
	// does not close it. Set its DialKeepAliveTime, so that it gives up a server that hangs.
	//
	// A password needs a recent server, such as etcd 3.7. Version 3.4.23 refuses to let the
	// client log in again once its token has expired, as after five minutes without contact,
	// and the member then cannot lead until it is restarted.
	Client *clientv3.Client

	// Cluster tells the CDCs in one etcd apart. It has up to 59 letters, digits, dots,
	// hyphens and underscores. The default is "default".
	Cluster string

	// Timeout is how long after a leader's last sign of life a standby takes over. A leader
	// steps down when it has not reached etcd for almost as long. It is whole seconds, from
	// 2 s to an hour, and the default is 3 s. Members need not agree on it.
	Timeout time.Duration

	// Acquire, if it is not nil, is called when the member has become the leader and its
	// predecessor has stopped answering, before the CDC starts. It is the place to take a
	// floating address. Its context ends with the term. After an error the member stands by.
	Acquire func(context.Context) error

	// Serve, if it is not nil, is called with the running CDC, which it must not close. It
	// must return when its context ends, and may return earlier.
	Serve func(context.Context, *cdc.CDC)

	// Release, if it is not nil, is called after each call of Acquire, even one that failed,
	// once the CDC has closed its port. On a clean stop the successor waits for it. A member
	// that was frozen calls it late, and one that is killed never does.
	Release func()

	// Goodbye withdraws the advertisement on a clean stop, before a successor can begin. It
	// is for the last member of a cluster: DDCs then advertise themselves at once.
	Goodbye bool

	// Logger is told of each term, and warned when etcd fails. Nil is silent.
	Logger *slog.Logger
}

// A Member is one machine's part in a cluster. It is safe for concurrent use.
type Member struct {
	cfg         Config
	prefix      string
	serving     atomic.Pointer[term] // the last in which Run has started a CDC
	unreachable atomic.Bool          // the last request to etcd went unanswered
}

var clusterName = regexp.MustCompile(`^[A-Za-z0-9._-]{1,59}$`)

// New returns a member, without asking etcd anything. The error for a bad setting wraps
// [fabrics.ErrInvalid].
func New(cfg Config) (*Member, error) {
	cfg.Cluster, cfg.Timeout = cmp.Or(cfg.Cluster, "default"), cmp.Or(cfg.Timeout, 3*time.Second)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)).With("cluster", cfg.Cluster)
	switch {
	case cfg.Client == nil:
		return nil, wrap(fmt.Errorf("%w Client: it must not be nil", fabrics.ErrInvalid))
	case !clusterName.MatchString(cfg.Cluster):
		return nil, wrap(fmt.Errorf("%w Cluster %q: it can have 59 letters, digits, dots, hyphens and underscores", fabrics.ErrInvalid, cfg.Cluster))
	case cfg.Timeout < 2*time.Second || cfg.Timeout > time.Hour || cfg.Timeout%time.Second != 0:
		return nil, wrap(fmt.Errorf("%w Timeout %v: it must be whole seconds, from 2s to 1h", fabrics.ErrInvalid, cfg.Timeout))
	}
	return &Member{cfg: cfg, prefix: "/nvmfkit/cdc/" + cfg.Cluster + "/"}, nil
}

// Leading reports whether the member runs the CDC at this moment. It looks at the clock and
// waits for nothing. Give it to mdns.Config.AllowSend, so that a leader that was frozen does
// not answer for the name of its successor.
func (m *Member) Leading() bool {
	t := m.serving.Load()
	return t != nil && t.Held()
}

func wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("etcdstore: %w", err)
}
