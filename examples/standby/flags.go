package main

import (
	"cmp"
	"flag"
	"log/slog"
	"net/url"
	"os"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"github.com/nvmfkit/nvmfkit/examples/cdc/cli"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/etcdstore"
)

type settings struct {
	cli.Settings
	etcd   clientv3.Config
	member etcdstore.Config
}

// reconnect finds etcd within a second of its return. By default gRPC pauses for up to two minutes.
var reconnect = grpc.ConnectParams{
	Backoff:           backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 2, Jitter: 0.2, MaxDelay: time.Second},
	MinConnectTimeout: 3 * time.Second,
}

func parseFlags(args []string) (s settings) {
	f := flag.NewFlagSet("standby", flag.ExitOnError)
	f.Func("etcd", "`URL` of an etcd server (repeatable; required)", func(v string) error {
		if u, err := url.Parse(v); err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Port() == "" || u.User != nil {
			cli.Usage("-etcd needs a URL such as http://192.0.2.1:2379") // not the value, which may hold a password
		}
		s.etcd.Endpoints = append(s.etcd.Endpoints, v)
		return nil
	})
	f.StringVar(&s.member.Cluster, "cluster", "default", "`NAME` that the members of one CDC share")
	f.DurationVar(&s.member.Timeout, "timeout", 3*time.Second, "how long after the leader's last sign of life a standby takes over")
	f.BoolVar(&s.member.Goodbye, "goodbye", false, "withdraw the advertisement on exit; only for the last member")
	switch s.Parse(f, args); {
	case len(s.etcd.Endpoints) == 0:
		cli.Usage("-etcd is required")
	case s.member.Cluster == "":
		cli.Usage("-cluster needs a name")
	}
	s.SD.DNS.Owner = "cdc cluster " + s.member.Cluster // so that a leader takes over the records of the last
	s.member.Logger = cmp.Or(s.CDC.Logger, slog.New(slog.NewTextHandler(os.Stderr, nil)))
	s.etcd.DialKeepAliveTime, s.etcd.DialKeepAliveTimeout, s.etcd.Logger = 10*time.Second, 3*time.Second, zap.NewNop()
	s.etcd.DialOptions = []grpc.DialOption{grpc.WithConnectParams(reconnect)}
	return s
}
