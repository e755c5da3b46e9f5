//go:build interop && linux

package multicast

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

// RFC 6762 §5.5, §6.7: dig is answered from the address that it asked, on the
// link, and not at all from beyond a router.
func TestDig(t *testing.T) {
	t.Parallel()
	lab.Require(t, "dig")
	a, router, far := lab.NewHost(t, "a"), lab.NewHost(t, "router"), lab.NewHost(t, "far")
	lab.Wire(a.Link("eth0", "192.0.2.1/24", "192.0.2.11/24", "2001:db8::1/64"), router.Link("eth0", "192.0.2.2/24", "2001:db8::2/64"))
	lab.Wire(router.Link("eth1", "198.51.100.2/24"), far.Link("eth0", "198.51.100.3/24"))
	router.Forward()
	a.Route("default", "192.0.2.2")
	far.Route("default", "198.51.100.2")
	startNode(a, "a").Expect("^added a ")

	for _, server := range []string{"@192.0.2.1", "@192.0.2.11", "@2001:db8::1"} {
		out := strings.Join(strings.Fields(router.Run("dig", "-p", "5353", server, "_demo._tcp.local", "PTR")), " ")
		for _, want := range []string{
			"status: NOERROR", "flags: qr aa;", "_demo._tcp.local. 10 IN PTR a._demo._tcp.local.",
			"a._demo._tcp.local. 10 IN SRV 0 0 80 a.local.", "a.local. 10 IN A 192.0.2.11", "a.local. 10 IN AAAA 2001:db8::1",
		} {
			assert.Contains(t, out, want)
		}
	}
	assert.Contains(t, router.Run("dig", "-p", "5353", "@192.0.2.1", "a.local", "MX"), "ANSWER: 0")

	out, code := far.Try("dig", "+tries=1", "+time=1", "-p", "5353", "@192.0.2.1", "a.local")
	assert.Equal(t, 9, code, "no reply from the server: %s", out)
	assert.Contains(t, out, "timed out")
}

func TestWithoutIPv6(t *testing.T) {
	t.Parallel()
	a, b := lab.NewHost(t, "a"), lab.NewHost(t, "b")
	lab.Wire(a.Link("eth0", "192.0.2.1/24"), b.Link("eth0", "192.0.2.2/24"))
	a.Sh("echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6")
	pa, pb := startNode(a, "a"), startNode(b, "b")
	pa.Expect(`^added b eth0 \[192.0.2.2 fe80::`)
	pb.Expect(`^added a eth0 \[192.0.2.1\]`)
}
