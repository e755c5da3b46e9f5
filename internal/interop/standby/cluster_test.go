//go:build interop && linux

package standby

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/internal/interop/peer"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func TestMain(m *testing.M) { lab.Main(m, nil) }

const prefix = "nqn.2026-01.org.example:"

// A cluster is etcd's servers, the CDC's members and a host for their peers, on one switch.
type cluster struct {
	t       *testing.T
	etcds   []*peer.Etcd
	members []*member
	peers   *lab.Host
}

type member struct {
	*lab.Process
	host  *lab.Host
	addr  netip.AddrPort
	zones string // its own file, at first without zones
	start func(flags ...string)
}

// newCluster starts etcd, but none of the members.
func newCluster(t *testing.T, etcds, members int) *cluster {
	program, lan := lab.Build(t, "examples/standby"), lab.NewSwitch(t)
	plug := func(addr string) *lab.Host {
		h := lab.NewHost(t, addr)
		lan.Plug(h.Link("eth0", addr+"/24"))
		return h
	}
	c := &cluster{t: t, peers: plug("192.0.2.100")}
	addrs, args := []string{"192.0.2.1", "192.0.2.2", "192.0.2.3"}[:etcds], []string{"-iface", "eth0", "-own-entry=false", "-start-hold", "0"}
	for _, addr := range addrs {
		e := peer.NewEtcd(t, plug(addr), addr, addrs)
		e.Start()
		c.etcds, args = append(c.etcds, e), append(args, "-etcd", e.URL)
	}
	for i := range members {
		addr := fmt.Sprint("192.0.2.1", i+1)
		m := &member{host: plug(addr), addr: netip.MustParseAddrPort(addr + ":8009"), zones: lab.WriteFile(t, "zones", `{"zones":[]}`)}
		m.start = func(flags ...string) {
			m.Process = m.host.Start(program, slices.Concat(args, flags, []string{"-zones", m.zones, "-host", fmt.Sprint("member", i)})...)
		}
		c.members = append(c.members, m)
	}
	return c
}

// leader waits for a member that says it is active.
func (c *cluster) leader() (leader *member) {
	lab.Eventually(c.t, "a leader", func() bool {
		for _, m := range c.members {
			if out := "\n" + m.Stdout(); m.Running() && strings.LastIndex(out, "\nactive") > strings.LastIndex(out, "\nno longer active") {
				leader = m
			}
		}
		return leader != nil
	})
	return leader
}

func (c *cluster) dialContext(ctx context.Context, network, address string) (conn net.Conn, err error) {
	c.peers.Do(func() { conn, err = new(net.Dialer).DialContext(ctx, network, address) })
	return conn, err
}

func (c *cluster) dial(ctx context.Context, m *member, name string, role fabrics.Role) (*nvmetcp.Client, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	return nvmetcp.Dial(ctx, m.addr, nvmetcp.ClientConfig{Host: fabrics.HostFor(fabrics.NQN(prefix + name)), Role: role, DialContext: c.dialContext})
}

func volume(owner string, n int) fabrics.Entry {
	return fabrics.Entry{NQN: fabrics.NQN(fmt.Sprintf("%s%s-%06d", prefix, owner, n)), Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.100:4420")}
}
