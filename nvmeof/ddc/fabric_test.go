package ddc_test

import (
	"cmp"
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
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/fakesd"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/faketcp"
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
	tcp          faketcp.Network
	sd           *fakesd.Network
	registration nvmeof.RegistrationMode
	links        []netmon.Link
	tell         func([]netmon.Link) // the DDC that runs
}

func simulate(t *testing.T, r nvmeof.RegistrationMode, test func(f *fabric)) {
	synctest.Test(t, func(t *testing.T) {
		f := &fabric{T: t, sd: fakesd.New(), registration: r}
		f.setLinks("a "+ddcA, "b "+ddcB)
		test(f)
	})
}

// setLinks gives the DDC's machine these links, each as its name and then its
// addresses. One that ends in "down" has no carrier.
func (f *fabric) setLinks(links ...string) {
	f.links = nil
	for _, text := range links {
		text, down := strings.CutSuffix(text, " down")
		words := strings.Fields(text)
		l := netmon.Link{Name: words[0], Up: !down, Loopback: words[0] == "lo"}
		for _, addr := range words[1:] {
			l.Addrs = append(l.Addrs, netip.MustParsePrefix(addr+"/24"))
		}
		f.links = append(f.links, l)
	}
	if f.tell != nil {
		f.tell(f.links)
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
	node := f.sd.Node("a="+ddcA, "b="+ddcB)
	cfg.Controller.Instance = cmp.Or(cfg.Controller.Instance, "ddc")
	cfg.Advertise.Registration, cfg.Advertise.Publishers = f.registration, []dnssd.Publisher{node}
	if cfg.Advertise.Browsers == nil {
		cfg.Advertise.Browsers = []dnssd.Browser{node, f.sd.Node("=" + ddcA)}
	}
	cfg.Listeners, cfg.DialContext = f.tcp.Listen(ddcA+":8009", ddcB+":8009"), f.tcp.Dialer(ddcA, ddcB)
	cfg.SetWatchLinks(func(tell func([]netmon.Link)) (func(), error) {
		f.tell = tell
		tell(f.links)
		return func() { f.tell = nil }, nil
	})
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
// link "none" it is not advertised.
func (f *fabric) startCDC(cfg cdc.Config, places ...string) *cdc.CDC {
	f.Helper()
	var own []string
	for _, p := range places {
		_, addr, _ := strings.Cut(p, "=")
		own, cfg.Listeners = append(own, addr), append(cfg.Listeners, f.tcp.Listen(addr+":8009")...)
	}
	node := f.sd.Node(places...)
	cfg.Controller.Instance = cmp.Or(cfg.Controller.Instance, "cdc")
	cfg.Advertise.Publishers, cfg.Advertise.Browsers = []dnssd.Publisher{node}, []dnssd.Browser{node}
	cfg.DialContext = f.tcp.Dialer(own...)
	cfg.AllowPull = func(r cdc.PullRequest) bool { return r.Addr.Addr() == r.From || !r.From.IsValid() }
	c, err := cdc.Start(f.Context(), cfg)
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
	cfg := nvmetcp.ClientConfig{Host: fabrics.HostFor(prefix + host), DialContext: f.tcp.Dialer("203.0.113.9")}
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
	for ev, err := range nvmeof.Discover(f.Context(), f.sd.Node("a=192.0.2.9"), nvmeof.Query{Select: nvmeof.Listed | nvmeof.Pulls}) {
		if require.NoError(f, err); ev.Controller.Role == fabrics.DDC {
			return ev.Controller
		}
	}
	return nvmeof.Controller{}
}
