//go:build interop && linux

package peer

import (
	"fmt"
	"strings"
	"testing"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

// An Etcd is one server of an etcd cluster.
type Etcd struct {
	*lab.Process
	Host *lab.Host
	URL  string // for clients
	args []string
}

// NewEtcd returns the server at the IPv4 address addr, in the cluster of those at all, with
// an empty database. It is not started.
func NewEtcd(t testing.TB, h *lab.Host, addr string, all []string, flags ...string) *Etcd {
	var cluster []string
	for _, a := range all {
		cluster = append(cluster, fmt.Sprintf("%s=http://%[1]s:2380", a))
	}
	url, peerURL := "http://"+addr+":2379", "http://"+addr+":2380"
	return &Etcd{Host: h, URL: url, args: append([]string{
		"--name", addr, "--data-dir", t.TempDir(), "--initial-cluster", strings.Join(cluster, ","),
		"--listen-client-urls", url, "--advertise-client-urls", url,
		"--listen-peer-urls", peerURL, "--initial-advertise-peer-urls", peerURL,
	}, flags...)}
}

// Start starts the server, or starts it again with the database that it had.
func (e *Etcd) Start() { e.Process = e.Host.Start("etcd", e.args...) }

// StartEtcd starts a cluster of one server on h's loopback, and waits until it is ready.
func StartEtcd(t testing.TB, h *lab.Host, flags ...string) *Etcd {
	e := NewEtcd(t, h, "127.0.0.1", []string{"127.0.0.1"}, flags...)
	e.Start()
	e.Expect("ready to serve client requests")
	return e
}
