package ddc_test

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/testnet"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmeoftest"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// The DDC has a port on link "a" and one on link "b". A CDC may be on either.
const (
	prefix     = "nqn.2026-01.org.example:"
	ddcA, ddcB = "192.0.2.7", "198.51.100.7"
	cdcA, cdcB = "192.0.2.1", "198.51.100.1"
)

// A fabric is a DDC's surroundings, in simulated time.
type fabric struct {
	*testing.T
	net          *testnet.Network
	machine      *nvmeoftest.Machine // the DDC's
	links        *nvmeoftest.Machine // whose links the DDC follows; the same, but for pretend
	registration nvmeof.RegistrationMode
}

func simulate(t *testing.T, r nvmeof.RegistrationMode, test func(f *fabric)) {
	synctest.Test(t, func(t *testing.T) {
		n := testnet.New()
		n.At(cdcA) // so that a dial there is refused
		n.At(cdcB)
		m := n.At(ddcA, ddcB)
		test(&fabric{T: t, net: n, machine: m, links: m, registration: r})
	})
}

// Context puts what is started with it on the DDC's machine.
func (f *fabric) Context() context.Context {
	ctx := f.machine.Context(f.T.Context())
	return system.With(ctx, watching{system.From(ctx), system.From(f.links.Context(ctx)).WatchLinks})
}

// A watching system follows the links in a way of its own.
type watching struct {
	system.System
	watch func(func([]netmon.Link)) (func(), error)
}

func (w watching) WatchLinks(f func([]netmon.Link)) (func(), error) { return w.watch(f) }

// pretend makes setLinks change only what the DDC is told, so that its connections go on
// working and show what it makes of that.
func (f *fabric) pretend() { f.links = new(nvmeoftest.Fabric).AddMachine("ddc", "a="+ddcA, "b="+ddcB) }

// setLinks gives the DDC's machine these links, each as its name and then its
// addresses. One that ends in "down" has no carrier.
func (f *fabric) setLinks(links ...string) {
	var addrs []string
	for _, text := range links {
		words := strings.Fields(strings.TrimSuffix(text, " down"))
		addrs = append(addrs, words[0])
		for _, addr := range words[1:] {
			addrs = append(addrs, words[0]+"="+addr)
		}
	}
	f.links.SetAddrs(addrs...)
	for _, text := range links {
		f.links.SetCarrier(strings.Fields(text)[0], !strings.HasSuffix(text, " down"))
	}
	synctest.Wait()
}

// bothWays runs a test for push and for pull.
func bothWays(t *testing.T, test func(f *fabric)) {
	for _, r := range []nvmeof.RegistrationMode{nvmeof.Push, nvmeof.Pull} {
		t.Run(r.String(), func(t *testing.T) { simulate(t, r, test) })
	}
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (f *fabric) config(cfg ddc.Config) ddc.Config {
	cfg.Controller.Instance = cmp.Or(cfg.Controller.Instance, "ddc")
	cfg.Advertise.Registration, cfg.Advertise.Publishers = f.registration, []dnssd.Publisher{f.machine}
	if cfg.Advertise.Browsers == nil {
		cfg.Advertise.Browsers = []dnssd.Browser{f.machine, f.machine.DNS()}
	}
	return cfg
}

func (f *fabric) start(cfg ddc.Config) *ddc.DDC {
	f.Helper()
	d, err := ddc.Start(f.Context(), f.config(cfg))
	require.NoError(f, err)
	f.Cleanup(func() { assert.NoError(f, d.Close()) })
	return d
}

// startCDC starts a CDC at some places, each given as "link=address". With the
// link "none" it is not advertised there, and with "" it is advertised in DNS.
func (f *fabric) startCDC(cfg cdc.Config, places ...string) *cdc.CDC {
	f.Helper()
	var addrs []string
	for _, p := range places {
		link, addr, _ := strings.Cut(p, "=")
		addrs, cfg.Advertise.Links = append(addrs, addr), append(cfg.Advertise.Links, link)
	}
	m := f.net.At(addrs...)
	if slices.Contains(cfg.Advertise.Links, "none") {
		f.net.At(addrs[0], "none=10.0.0.1") // where nobody hears it
	}
	for _, addr := range addrs {
		cfg.Listeners = append(cfg.Listeners, f.net.Listen(addr+":8009")...)
	}
	cfg.Controller.Instance = cmp.Or(cfg.Controller.Instance, "cdc")
	cfg.Advertise.Publishers, cfg.Advertise.Browsers = []dnssd.Publisher{m}, []dnssd.Browser{m}
	if strings.HasPrefix(places[0], "=") {
		cfg.Advertise = nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{m.DNS()}, Browsers: []dnssd.Browser{m.DNS()}}
	}
	cfg.AllowPull = func(r cdc.PullRequest) bool { return r.Addr.Addr() == r.From || !r.From.IsValid() }
	c, err := cdc.Start(m.Context(f.Context()), cfg)
	require.NoError(f, err)
	f.Cleanup(func() { assert.NoError(f, c.Close()) })
	return c
}

// volumes returns exports. A name such as "v@b" is on link "b" alone.
func volumes(names ...string) (exports []ddc.Export) {
	for _, name := range names {
		x := ddc.Export{Entry: fabrics.Entry{NQN: fabrics.NQN(prefix + name), Transport: fabrics.TCP}, AnyHost: true}
		x.Entry.Addr = netip.MustParseAddrPort(ddcA + ":4420")
		if _, link, ok := strings.Cut(name, "@"); ok {
			x.Links = []string{link}
		}
		exports = append(exports, x)
	}
	return exports
}

// on returns the volume "v" on some links, and nothing for none.
func on(links ...string) []ddc.Export {
	if len(links) == 0 {
		return nil
	}
	exports := volumes("v")
	exports[0].Links = links
	return exports
}

func (f *fabric) dial(addr string, host fabrics.NQN) (*nvmetcp.Client, error) {
	cfg := nvmetcp.ClientConfig{Host: fabrics.HostFor(prefix + host), DialContext: f.net.Dialer("203.0.113.9")}
	if addr == "127.0.0.1" {
		cfg.DialContext = nil
	}
	c, err := nvmetcp.Dial(f.Context(), netip.MustParseAddrPort(addr+":8009"), cfg)
	if err == nil {
		f.Cleanup(func() { c.Close() })
	}
	return c, err
}

// entries returns the discovery log at an address, once all has settled.
func (f *fabric) entries(addr string, host fabrics.NQN) []fabrics.Entry {
	f.Helper()
	synctest.Wait()
	c, err := f.dial(addr, host)
	require.NoError(f, err)
	defer c.Close()
	log, err := c.ReadLog(f.Context(), nvmetcp.LogOptions{All: true})
	require.NoError(f, err)
	return log.Entries
}

// logFor returns the names in that log, sorted.
func (f *fabric) logFor(addr string, host fabrics.NQN) string {
	f.Helper()
	var names []string
	for _, e := range f.entries(addr, host) {
		if e.NotConnected {
			e.NQN += "(NCC)"
		}
		names = append(names, strings.TrimPrefix(string(e.NQN), prefix))
	}
	slices.Sort(names)
	return strings.Join(names, " ")
}

func (f *fabric) log(addr string) string {
	f.Helper()
	return f.logFor(addr, "host")
}

// states describes the CDCs of d once all has settled.
func states(d *ddc.DDC) string {
	synctest.Wait()
	return describe(d.CDCs()...)
}

func describe(cdcs ...ddc.Status) string {
	var all []string
	for _, s := range cdcs {
		all = append(all, s.CDC.Instance+"@"+s.Link+map[bool]string{true: " registered"}[s.Registered]+map[bool]string{true: " pending"}[s.Pending])
	}
	return strings.Join(all, ", ")
}

// advertised waits for a DDC on link "a" that is listed or asks for a pull.
func (f *fabric) advertised() nvmeof.Controller {
	for ev, err := range nvmeof.Discover(f.Context(), f.net.At("a=192.0.2.9"), nvmeof.Query{Select: nvmeof.Listed | nvmeof.Pulls}) {
		if require.NoError(f, err); ev.Controller.Role == fabrics.DDC {
			return ev.Controller
		}
	}
	return nvmeof.Controller{}
}
