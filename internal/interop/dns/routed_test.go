//go:build interop && linux

package dns_test

import (
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/internal/interop/peer"
)

// A site is two links with a router between them, which forwards no multicast.
type site struct {
	storage, router, host *lab.Host
}

const (
	routerAddr = "198.51.100.1"

	// cdcFound is the line of discover -json for the CDC, with its routable address alone.
	cdcFound   = `"instance":"cdc1","role":"cdc".*"addrs":\["192\.0\.2\.7:8009"\]`
	cdcRemoved = `"event":"removed","instance":"cdc1"`
)

func newSite(t *testing.T) site {
	s := site{lab.NewHost(t, "storage"), lab.NewHost(t, "router"), lab.NewHost(t, "host")}
	lab.Wire(s.storage.Link("eth0", "192.0.2.7/24"), s.router.Link("storage0", "192.0.2.1/24"))
	lab.Wire(s.host.Link("eth0", "198.51.100.7/24"), s.router.Link("hosts0", routerAddr+"/24"))
	s.router.Forward()
	s.storage.Route("default", "192.0.2.1")
	s.host.Route("default", routerAddr)
	return s
}

func runExample(t *testing.T, h *lab.Host, example, args string) *lab.Process {
	return h.Start(lab.Build(t, "examples/"+example), strings.Fields(args)...)
}

func TestAcrossARouterByUpdates(t *testing.T) {
	s := newSite(t)
	srv := startServer(t, s.router, "bind", serverConfig{addr: routerAddr})
	began := srv.dump()
	inDNS := " -dns " + routerAddr + ":53 -domain " + zone
	cdc := runExample(t, s.storage, "cdc", "-name cdc1"+inDNS+" -key "+srv.keyFile)
	found := runExample(t, s.host, "discover", "-watch -json -log"+inDNS)
	found.Expect(cdcFound)
	assert.NotContains(t, s.host.Run(lab.Build(t, "examples/discover"), "-json"), "cdc1", "multicast must not cross")

	t.Log("a DDC registers with the CDC that it finds in DNS, and keeps advertising")
	ddc := runExample(t, s.host, "ddc", "-name ddc1 -register push -subsystem "+volume+"@198.51.100.7:4420"+inDNS+" -key "+srv.keyFile)
	lab.Eventually(t, "the CDC has the volume", func() bool {
		out, _ := s.host.Try(lab.Build(t, "examples/discover"), strings.Fields("-json -log -timeout 500ms"+inDNS)...)
		return regexp.MustCompile(cdcFound+".*"+volume).MatchString(out) && strings.Contains(out, `"instance":"ddc1"`)
	})
	runExample(t, s.router, "discover", "-watch -json -iface hosts0").Expect(`"instance":"ddc1"`)

	t.Log("a proxy brings what is in DNS to a link")
	runExample(t, s.router, "proxy", "-iface hosts0"+inDNS)
	runExample(t, s.host, "discover", "-watch -json").Expect(cdcFound)

	assert.Zero(t, ddc.Stop())
	assert.Zero(t, cdc.Stop())
	assert.Equal(t, began, srv.dump())
}

func TestAcrossARouterByRelay(t *testing.T) {
	s := newSite(t)
	cdc := runExample(t, s.storage, "cdc", "-name cdc1")
	relay := runExample(t, s.router, "proxy", "-from-iface storage0 -iface hosts0")
	runExample(t, s.router, "proxy", "-from-iface hosts0 -iface storage0")
	home := runExample(t, s.storage, "discover", "-watch -json")
	found := runExample(t, s.host, "discover", "-watch -json -log")
	found.Expect(cdcFound + `.*"entries"`)
	avahi := peer.StartAvahi(t, s.host, peer.AvahiConfig{}).Browse("_cdc._sub._nvme-disc._tcp")
	avahi.Expect(`^=;eth0;IPv4;cdc1;_nvme-disc._tcp;local;nvme-relay-\w+\.local;192\.0\.2\.7;8009;"nqn=.*" "p=tcp"$`)

	assert.Zero(t, cdc.Stop())
	found.Expect(cdcRemoved)
	avahi.Expect(`^-;eth0;IPv4;cdc1;`)
	home.Expect(cdcRemoved)
	assert.NotContains(t, home.Stdout()+found.Stdout(), "cdc1 (2)", "the relays that face each other must not loop")
	assert.Zero(t, relay.Stop())
}

func TestAcrossARouterByDiscoveryProxy(t *testing.T) {
	s := newSite(t)
	const rack = "rack1.example.org"
	cdc := runExample(t, s.storage, "cdc", "-name cdc1 -host cdc1")
	peer.StartAvahi(t, s.storage, peer.AvahiConfig{Services: []peer.Service{
		{Instance: "svm1 port.a", Type: "_nvme-disc._tcp", Port: 8010, TXT: []string{"p=tcp"}},
	}})
	proxy := runExample(t, s.router, "proxy", "-iface storage0 -serve :53 -zone "+rack+" -ns router.example.org")
	proxy.Expect("^serving")
	runExample(t, s.storage, "discover", "-watch -json").Expect(`"instance":"cdc1"`)
	found := runExample(t, s.host, "discover", "-watch -json -dns "+routerAddr+":53 -domain "+rack)
	lab.Eventually(t, "both controllers are found", func() bool {
		return regexp.MustCompile(cdcFound).MatchString(found.Stdout()) && strings.Contains(found.Stdout(), `"instance":"svm1 port.a"`)
	})

	dig := func(args string) string {
		return strings.Join(lines(s.host.Run("dig", strings.Fields("@"+routerAddr+" +time=10 "+args)...)), "\n")
	}
	for _, transport := range []string{"+notcp", "+tcp"} {
		out := dig(transport + " _cdc._sub._nvme-disc._tcp." + rack + " PTR")
		assert.Contains(t, out, "flags: qr aa rd;")
		assert.Contains(t, out, "_cdc._sub._nvme-disc._tcp."+rack+". 10 IN PTR cdc1._nvme-disc._tcp."+rack+".")
		assert.Contains(t, out, "10 IN SRV 0 0 8009 cdc1."+rack+".")
		assert.Contains(t, out, "cdc1."+rack+". 10 IN A 192.0.2.7")
		assert.NotContains(t, out, "fe80:")
	}
	assert.Equal(t, "router.example.org. hostmaster.example.org. 0 7200 3600 86400 10", dig("+short "+rack+" SOA"))
	assert.Contains(t, dig("example.com A"), "status: REFUSED")

	assert.Zero(t, cdc.Stop())
	found.Expect(cdcRemoved)
	assert.Zero(t, proxy.Stop())
}

// The route to the host would give the reply another source, and dig would drop it.
func TestDiscoveryProxyRepliesFromTheAddressAsked(t *testing.T) {
	s := newSite(t)
	runExample(t, s.router, "proxy", "-iface storage0 -serve :53 -zone rack1.example.org -ns proxy1.example.org")
	lab.Eventually(t, "dig has a reply", func() bool {
		out, _ := s.host.Try("dig", "@192.0.2.1", "+notcp", "+tries=1", "+timeout=1", "+short", "rack1.example.org", "NS")
		return strings.Contains(out, "proxy1.example.org.")
	})
}
