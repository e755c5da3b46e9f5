//go:build interop && linux

package lab

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
)

// An End is one end of a cable.
type End struct {
	host   *Host
	link   string
	addrs  []string
	bridge string // which it joins before it comes up, if any
}

// Link describes an interface for [Wire] or [Switch.Plug] to make. Addresses
// have the form "192.0.2.1/24"; an IPv6 link-local one comes by itself.
func (h *Host) Link(name string, addrs ...string) End { return End{host: h, link: name, addrs: addrs} }

// Wire joins two ends, which may be on one host, with a veth pair, and returns
// once both carry traffic.
func Wire(a, b End) {
	a.host.t.Helper()
	a.host.Sh(fmt.Sprintf("ip link add name %s type veth peer name %s netns %d\n%s", a.link, b.link, b.host.pid, a.configure()))
	b.host.Sh(b.configure())
	a.await()
	b.await()
}

func (e End) configure() string {
	var script strings.Builder
	for _, addr := range e.addrs {
		fmt.Fprintf(&script, "ip address add %s dev %s\n", addr, e.link)
	}
	if e.bridge != "" {
		fmt.Fprintf(&script, "ip link set dev %s master %s\n", e.link, e.bridge)
	}
	fmt.Fprintf(&script, "ip link set dev %s up\n", e.link)
	return script.String()
}

// await waits for the kernel to notice the carrier, which can take a second.
func (e End) await() {
	e.host.t.Helper()
	Eventually(e.host.t, e.link+" to come up", func() bool {
		out := e.host.Run("ip", "address", "show", "dev", e.link)
		return strings.Contains(out, "state UP") && !strings.Contains(out, "tentative")
	})
}

// Forward makes the host a router.
func (h *Host) Forward() {
	h.t.Helper()
	h.Sh("echo 1 >/proc/sys/net/ipv4/ip_forward; echo 1 >/proc/sys/net/ipv6/conf/all/forwarding")
}

// Route sends traffic for a prefix, or "default", through a router.
func (h *Host) Route(prefix, via string) {
	h.t.Helper()
	h.Run("ip", "route", "add", prefix, "via", via)
}

// A Switch is a LAN that floods multicast: the bridge br0 on a host of its
// own, where a test can capture or filter.
type Switch struct {
	*Host
	ports atomic.Int32
}

// NewSwitch makes a switch with the given ends plugged in.
func NewSwitch(t testing.TB, ends ...End) *Switch {
	t.Helper()
	s := &Switch{Host: NewHost(t, "switch")}
	s.Sh(`echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6
ip link add br0 type bridge mcast_snooping 0
ip link set br0 up`)
	for _, e := range ends {
		s.Plug(e)
	}
	return s
}

// Plug connects e to the switch and returns the name of the switch's port.
func (s *Switch) Plug(e End) string {
	s.t.Helper()
	port := fmt.Sprint("port", s.ports.Add(1))
	Wire(End{host: s.Host, link: port, bridge: "br0"}, e)
	return port
}
