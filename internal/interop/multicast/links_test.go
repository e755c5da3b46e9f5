//go:build interop && linux

package multicast

import (
	"flag"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/ipv4"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

// A tap reads the IPv4 multicast on one interface with miekg/dns.
type tap struct {
	t    testing.TB
	conn *ipv4.PacketConn
}

func newTap(t testing.TB, h *lab.Host, iface string) *tap {
	var c *net.UDPConn
	var err error
	h.Do(func() {
		var i *net.Interface
		if i, err = net.InterfaceByName(iface); err == nil {
			c, err = net.ListenMulticastUDP("udp4", i, &net.UDPAddr{IP: net.IPv4(224, 0, 0, 251), Port: 5353})
		}
	})
	require.NoError(t, err)
	t.Cleanup(func() { c.Close() })
	conn := ipv4.NewPacketConn(c)
	require.NoError(t, conn.SetControlMessage(ipv4.FlagTTL, true))
	return &tap{t, conn}
}

// awaitStartUp reads until a probe, and then until an announcement, has addr.
func (tp *tap) awaitStartUp(addr string) {
	has := func(rr dns.RR) bool { a, ok := rr.(*dns.A); return ok && a.A.String() == addr && a.Hdr.Ttl > 0 }
	require.NoError(tp.t, tp.conn.SetReadDeadline(time.Now().Add(lab.Patience)))
	buf := make([]byte, 9000)
	for probed := false; ; {
		n, control, _, err := tp.conn.ReadFrom(buf)
		require.NoError(tp.t, err)
		assert.Equal(tp.t, 255, control.TTL, "RFC 6762 §11")
		var m dns.Msg
		require.NoError(tp.t, m.Unpack(buf[:n]))
		if probed = probed || slices.ContainsFunc(m.Ns, has); probed && m.Response && slices.ContainsFunc(m.Answer, has) {
			return
		}
	}
}

// A transition changes a link of a running node, which then has the address returned.
type transition struct {
	name string
	do   func(round int) (addr string)
}

// transitions starts a node and returns ways to disturb it, and a tap on its LAN.
func transitions(t testing.TB) ([]transition, *tap) {
	a, observer := lab.NewHost(t, "a"), lab.NewHost(t, "observer")
	sw := lab.NewSwitch(t, observer.Link("eth0", "192.0.2.1/24"))
	port := sw.Plug(a.Link("eth0", "192.0.2.2/24"))
	tp := newTap(t, observer, "eth0")
	startNode(a, "a")
	tp.awaitStartUp("192.0.2.2")
	addr := "192.0.2.2"
	return []transition{
		{"flap", func(int) string {
			sw.Sh(fmt.Sprintf("ip link set %[1]s down; ip link set %[1]s up", port))
			return addr
		}},
		{"renumber", func(round int) string {
			addr = fmt.Sprintf("192.0.2.%d", 10+round%100)
			a.Sh("ip -4 addr flush dev eth0; ip addr add " + addr + "/24 dev eth0")
			return addr
		}},
		{"hot-plug", func(round int) string {
			sw.Plug(a.Link(fmt.Sprint("new", round), fmt.Sprintf("10.0.%d.1/24", round)))
			return fmt.Sprintf("10.0.%d.1", round)
		}},
	}, tp
}

// TP8009 A.3.1, RFC 6762 §8: each link transition leads to probing and announcing.
func TestLinkTransitions(t *testing.T) {
	t.Parallel()
	all, tp := transitions(t)
	for _, tr := range all {
		tp.awaitStartUp(tr.do(0))
	}
}

// BenchmarkLinkTransitions measures from the start of the command that changes
// a link to the first announcement on the wire.
func BenchmarkLinkTransitions(b *testing.B) {
	all, tp := transitions(b)
	for _, tr := range all {
		b.Run(tr.name, func(b *testing.B) {
			var worst time.Duration
			for round := 0; b.Loop(); round++ {
				start := time.Now()
				tp.awaitStartUp(tr.do(round))
				worst = max(worst, time.Since(start))
			}
			b.ReportMetric(worst.Seconds(), "worst-s")
		})
	}
}

func TestDeadLinkIsForgottenAndNamedLinkComesLater(t *testing.T) {
	t.Parallel()
	a, b := lab.NewHost(t, "a"), lab.NewHost(t, "b")
	pa, pb := startNode(a, "a", "eth7"), startNode(b, "b")
	lab.Wire(a.Link("eth7", "192.0.2.1/24"), b.Link("eth0", "192.0.2.2/24"))
	pa.Expect(`^added b eth7 \[192.0.2.2`)
	pb.Expect(`^added a eth0 \[192.0.2.1`)
	b.Run("ip", "link", "set", "eth0", "down")
	pa.Expect("^removed b eth7")
	b.Run("ip", "link", "set", "eth0", "up")
	pa.Expect("^added b eth7")
	stop(t, pb)
	pa.Expect("^removed b eth7")
}

// Linux allows a socket 20 IPv4 groups. IPv6 is off so that it cannot stand in.
// The test runs in the guest because not every kernel has VLANs.
func TestHundredVLANs(t *testing.T) {
	if !lab.InGuest(t, lab.Guest{Kernel: lab.Linux61}) {
		return
	}
	lab.Modprobe(t, "veth", "8021q")
	const links = 100
	a, b := lab.NewHost(t, "a"), lab.NewHost(t, "b")
	lab.Wire(a.Link("trunk"), b.Link("trunk"))
	for i, h := range []*lab.Host{a, b} {
		var script strings.Builder
		for vlan := 1; vlan <= links; vlan++ {
			fmt.Fprintf(&script, "link add link trunk name v%[1]d type vlan id %[1]d\naddr add 10.0.%[1]d.%[2]d/24 dev v%[1]d\nlink set v%[1]d up\n", vlan, i+1)
		}
		h.Sh("echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6")
		h.Run("ip", "-batch", lab.WriteFile(t, "vlans", script.String()))
	}
	pa, pb := startNode(a, "a"), startNode(b, "b")
	pa.Expect(fmt.Sprintf("total=%d$", 2*links))
	pb.Expect(fmt.Sprintf("total=%d$", 2*links))
	for vlan := 1; vlan <= links; vlan++ {
		assert.Contains(t, pa.Stdout(), fmt.Sprintf("added b v%[1]d [10.0.%[1]d.2] ", vlan))
	}
}

var crowd = flag.Int("crowd", 10, "the hosts on the bridge of TestCrowd; over 32 needs a larger neighbor table")

func TestCrowd(t *testing.T) {
	t.Parallel()
	sw := lab.NewSwitch(t)
	hosts := make([]*lab.Host, *crowd)
	for i := range hosts {
		hosts[i] = lab.NewHost(t, fmt.Sprint("h", i))
		sw.Plug(hosts[i].Link("eth0", fmt.Sprintf("10.0.%d.%d/16", i/200, 1+i%200)))
	}
	start := time.Now()
	nodes := make([]*lab.Process, len(hosts))
	for i, h := range hosts {
		nodes[i] = h.Go("node", fmt.Sprint("h", i))
	}
	started := time.Now()
	for _, p := range nodes {
		p.Expect(fmt.Sprintf("total=%d$", len(hosts)))
	}
	t.Logf("%d hosts took %v to start, and had all found each other %v later", len(hosts), started.Sub(start), time.Since(started))
}
