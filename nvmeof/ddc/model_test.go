package ddc_test

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

var (
	firstSeed = flag.Uint64("seed", 0, "the first seed of each model test")
	seeds     = flag.Uint64("seeds", 5, "how many seeds each model test runs")
)

var subnets = map[string]string{"a": "192.0.2.", "b": "198.51.100."}

// TestModel runs three controllers, two of them under one NQN, on two fabrics that have
// one CDC each or one for both. After every step, each exported path that a CDC was known
// to have is in its log. At rest, the logs are the truth.
func TestModel(t *testing.T) { runModel(t, unzoned) }

func runModel(t *testing.T, by zonedBy) {
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			simulate(t, nvmeof.NoRegistration, func(f *fabric) {
				m := newModel(f, seed, by)
				for range 25 {
					m.stepZones()
					m.step()
					pass([]time.Duration{0, 0, time.Millisecond, time.Second, 3 * time.Second, 12 * time.Second}[m.rng.IntN(6)])
					m.check()
					m.checkZones()
				}
				m.rest()
				m.checkZones()
			})
		})
	}
}

type model struct {
	*fabric
	rng         *rand.Rand
	controllers []*controller
	centrals    []*central
	slow        atomic.Int64 // how long the CDCs take over a registration
	history     []string
	zones       zoneModel
}

// A path is a volume of one controller on one link.
type path struct {
	volume, link string
	host         int
}

func (p path) entry() fabrics.Entry {
	addr := netip.MustParseAddrPort(fmt.Sprint(subnets[p.link], p.host, ":4420"))
	return fabrics.Entry{NQN: fabrics.NQN(prefix + p.volume), Transport: fabrics.TCP, Addr: addr}
}

type controller struct {
	*ddc.DDC  // nil while it is stopped
	host      int
	array     string
	mode      nvmeof.RegistrationMode
	withdrawn bool
	exported  map[path]bool
	removed   map[path]time.Time // when each last ceased to be offered
	started   time.Time
}

type central struct {
	*cdc.CDC     // nil while it is stopped
	links        []string
	file, backup *store
	registered   map[path]bool // what it must have
	stopped      time.Time
	zoningOff    bool
	spies        []*nvmetcp.Client
}

func newModel(f *fabric, seed uint64, by zonedBy) *model {
	m := &model{fabric: f, rng: rand.New(rand.NewPCG(seed, 15))}
	m.beginZones(by)
	for _, links := range [][][]string{{{"a"}, {"b"}}, {{"a", "b"}}}[m.rng.IntN(2)] {
		c := &central{links: links, file: newStore(), backup: newStore(), registered: make(map[path]bool)}
		m.centrals = append(m.centrals, c)
		m.startCentral(c)
	}
	for i, array := range []string{"dual", "dual", "single"} {
		c := &controller{host: 7 + i, array: array, mode: nvmeof.Push, exported: make(map[path]bool), removed: make(map[path]time.Time)}
		if m.rng.IntN(3) == 0 {
			c.mode = nvmeof.Pull
		}
		for range 4 {
			c.exported[m.pathOf(c)] = true
		}
		m.controllers = append(m.controllers, c)
		m.startController(c)
	}
	pass(2 * time.Second)
	return m
}

func (m *model) note(format string, args ...any) {
	m.history = append(m.history, time.Now().Format("04:05.000 ")+fmt.Sprintf(format, args...))
}

func (m *model) require(ok bool, format string, args ...any) {
	if m.Helper(); !ok {
		m.note(format, args...)
		m.Fatal("\n" + strings.Join(m.history, "\n"))
	}
}

func (m *model) link() string { return []string{"a", "b"}[m.rng.IntN(2)] }

func (m *model) pathOf(c *controller) path {
	return path{fmt.Sprint(c.array, m.rng.IntN(2)), m.link(), c.host}
}

func (m *model) exports(c *controller) (all []ddc.Export) {
	for p := range c.exported {
		hosts := m.hostsOf(p)
		all = append(all, ddc.Export{Entry: p.entry(), Links: []string{p.link}, AnyHost: hosts == nil, Hosts: hosts})
	}
	return all
}

func (m *model) startController(c *controller) {
	m.note("start %d by %v with %v", c.host, c.mode, c.exported)
	a, b := fmt.Sprint(subnets["a"], c.host), fmt.Sprint(subnets["b"], c.host)
	cfg := ddc.Config{
		Controller: nvmeof.Controller{Instance: fmt.Sprint(c.array, c.host)}, Exports: m.exports(c),
	}
	if c.array == "dual" {
		cfg.Controller.NQN = prefix + "dual"
	}
	node := m.net.At(a, b)
	cfg.Advertise = nvmeof.AdvertiseConfig{Registration: c.mode, Publishers: []dnssd.Publisher{node}, Browsers: []dnssd.Browser{node}}
	switch m.zones.by {
	case byDDCs:
		cfg.Policy = ddc.Zoned
	case byOperator:
		cfg.Advertise.HoldDown = holdDown
	}
	d, err := ddc.Start(node.Context(m.Context()), cfg)
	require.NoError(m, err)
	m.Cleanup(func() { d.Close() })
	c.DDC, c.withdrawn, c.started = d, false, time.Now()
}

func (m *model) startCentral(c *central) {
	m.note("start the CDC on %v", c.links)
	var places []string
	for _, link := range c.links {
		places = append(places, link+"="+subnets[link]+"1")
	}
	c.CDC = m.startCDC(cdc.Config{
		Controller: nvmeof.Controller{Instance: "cdc-" + c.links[0]}, Store: c.file,
		Zoning: m.zones.by != unzoned && !c.zoningOff, Zones: m.operatorZones(),
		AllowRegister: func(ctx context.Context, _ nvmetcp.Peer, _ nvmetcp.Registration) error {
			select {
			case <-time.After(time.Duration(m.slow.Load())):
			case <-ctx.Done():
			}
			return nil
		},
	}, places...)
	m.spyOn(c)
}

// release notes that a path is no longer offered.
func (m *model) release(c *controller, p path) {
	c.removed[p] = time.Now()
	for _, central := range m.centrals {
		delete(central.registered, p)
	}
}

func (m *model) step() {
	c, central := m.controllers[m.rng.IntN(len(m.controllers))], m.centrals[m.rng.IntN(len(m.centrals))]
	addr := fmt.Sprint(subnets[m.link()], c.host)
	switch n := m.rng.IntN(20); {
	case n < 7:
		p := m.pathOf(c)
		if c.exported[p] = !c.exported[p]; !c.exported[p] {
			delete(c.exported, p)
			m.release(c, p)
		}
		if m.note("export %v: %v", p, c.exported[p]); c.DDC != nil {
			require.NoError(m, c.SetExports(m.exports(c)))
		}
	case n < 10:
		if c.DDC != nil {
			m.note("stop %d", c.host)
			require.NoError(m, c.Close())
			for p := range c.exported {
				if c.withdrawn {
					m.release(c, p)
				}
			}
		}
		if c.DDC = nil; n != 7 {
			m.startController(c)
		}
	case n < 12:
		m.restart(central)
	case n < 13:
		m.note("back up the CDC on %v", central.links)
		central.backup = central.file.backup()
		m.zones.copyOpen(central.file, central.backup)
	case n < 16:
		m.note("%s is down: %v", addr, n == 13)
		m.net.SetBlocked(addr, n == 13)
	case n < 18:
		d := time.Duration(1+m.rng.IntN(20)) * time.Second
		m.note("delay %s by %v", addr, d)
		m.net.Stall(addr, d)
	case n < 19:
		m.slow.Store(int64(m.rng.IntN(3)) * int64(700*time.Millisecond))
		m.note("the CDCs take %v", time.Duration(m.slow.Load()))
	case c.DDC != nil:
		m.withdrawOrRestore(c)
	}
}

func (m *model) restart(c *central) {
	if c.CDC != nil {
		m.note("stop the CDC on %v", c.links)
		m.stop(c)
	}
	switch c.CDC = nil; m.rng.IntN(4) {
	case 0:
		return
	case 1:
		m.note("restore its file")
		c.file = c.backup.backup()
		m.zones.copyOpen(c.backup, c.file)
		clear(c.registered)
	}
	m.startCentral(c)
}

func (m *model) withdrawOrRestore(c *controller) {
	for p := range c.exported {
		m.release(c, p)
	}
	if c.withdrawn = !c.withdrawn; !c.withdrawn {
		m.note("register %d", c.host)
		require.NoError(m, c.Register())
		return
	}
	ctx, cancel := context.WithTimeout(m.Context(), 5*time.Second)
	defer cancel()
	known := c.CDCs()
	err := c.Deregister(ctx)
	m.note("de-register %d: %v", c.host, err)
	for _, central := range m.centrals {
		if err == nil && central.CDC != nil && slices.ContainsFunc(known, func(s ddc.Status) bool { return s.Link == central.links[0] }) {
			log := m.logOf(central)
			for p := range c.exported {
				m.require(log[p.entry().Addr.String()+p.volume] == "", "%v is still there", p)
			}
		}
	}
}

// logOf returns "ok" or "NCC" for each address and volume in the log of a CDC.
func (m *model) logOf(c *central) map[string]string {
	log := make(map[string]string)
	for _, e := range m.entries(subnets[c.links[0]]+"1", "host") {
		log[e.Addr.String()+strings.TrimPrefix(string(e.NQN), prefix)] = map[bool]string{false: "ok", true: "NCC"}[e.NotConnected]
	}
	return log
}

func (m *model) check() {
	for _, central := range m.centrals {
		if central.CDC == nil {
			continue
		}
		log := m.logOf(central)
		for _, c := range m.controllers {
			if c.DDC == nil || c.withdrawn {
				continue
			}
			for _, s := range c.CDCs() {
				for p := range c.exported {
					// A late command of the earlier run may yet remove a path, for a while.
					atRisk := c.removed[p].After(c.started.Add(-time.Minute)) && !c.removed[p].After(c.started) && time.Since(c.started) < 70*time.Second
					if s.Registered && !s.Pending && s.Link == p.link && slices.Contains(central.links, p.link) && !atRisk {
						central.registered[p] = true
					}
				}
			}
		}
		for p := range central.registered {
			m.require(log[p.entry().Addr.String()+p.volume] != "", "%v is missing", p)
		}
	}
}

// rest ends the faults, and checks that all comes right and then stays quiet.
func (m *model) rest() {
	m.note("rest")
	m.slow.Store(0)
	for _, c := range m.centrals {
		if c.zoningOff && c.CDC != nil {
			m.stop(c)
		}
		if c.CDC == nil {
			m.startCentral(c)
		}
	}
	for _, c := range m.controllers {
		for _, subnet := range subnets {
			m.net.SetBlocked(fmt.Sprint(subnet, c.host), false)
		}
		if c.DDC == nil {
			m.startController(c)
		}
	}
	pass(2 * time.Minute)
	for _, central := range m.centrals {
		truth := make(map[string]string)
		for _, c := range m.controllers {
			for p := range c.exported {
				if !c.withdrawn && slices.Contains(central.links, p.link) {
					truth[p.entry().Addr.String()+p.volume] = "ok"
				}
			}
		}
		log := m.logOf(central)
		m.require(maps.Equal(truth, log), "the CDC on %v has\n%v, not\n%v", central.links, log, truth)
	}
	dials := len(m.net.Dials())
	pass(70 * time.Second)
	m.require(len(m.net.Dials()) == dials, "%v are dialed at rest", m.net.Dials()[dials:])
	for _, c := range m.controllers {
		all := c.CDCs()
		m.require(len(all) == 2 && !all[0].Pending && !all[1].Pending, "%d has %s: %v", c.host, describe(all...), all)
	}
}
