package ddc_test

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// These are TestModel with zones. Every volume is for "host", which therefore must not lose
// it; some are for "guest" for a while; and none is for "stranger". The last two stay
// connected to each CDC and look at every change, and look at each DDC that is listed.
func TestModelWithOperatorZones(t *testing.T) { runModel(t, byOperator) }
func TestModelWithDDCZones(t *testing.T)      { runModel(t, byDDCs) }

type zonedBy int

const (
	unzoned    zonedBy = iota
	byOperator         // over exports with AnyHost
	byDDCs             // from Export.Hosts
)

// holdDown is longer than the model leaves a CDC stopped.
const holdDown = 40 * time.Second

var allVolumes = []string{"dual0", "dual1", "single0", "single1"}

type zoneModel struct {
	by      zonedBy
	invited map[path]bool // what is for the guest; the operator's zones name only the volume

	mu    sync.Mutex
	open  map[*store]map[path]bool // what a CDC may show the guest: invited, or not yet known to be closed
	leaks []string
}

func (z *zoneModel) key(p path) path {
	if z.by == byOperator {
		return path{volume: p.volume}
	}
	return p
}

func (z *zoneModel) setOpen(file *store, p path, open bool) {
	z.mu.Lock()
	defer z.mu.Unlock()
	if z.open[file] == nil {
		z.open[file] = make(map[path]bool)
	}
	z.open[file][z.key(p)] = open
}

// copyOpen follows the copying of a file. A restored one has the zones of its time.
func (z *zoneModel) copyOpen(from, to *store) {
	z.mu.Lock()
	open := maps.Clone(z.open[from])
	z.mu.Unlock()
	for p := range open {
		z.setOpen(to, p, open[p] && z.by == byDDCs) // The operator's are configured at the start.
	}
}

func (z *zoneModel) leak(format string, args ...any) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.leaks = append(z.leaks, time.Now().Format("04:05.000 ")+fmt.Sprintf(format, args...))
}

func pathOfEntry(e fabrics.Entry) path {
	link := map[byte]string{192: "a", 198: "b"}[e.Addr.Addr().As4()[0]]
	return path{strings.TrimPrefix(string(e.NQN), prefix), link, int(e.Addr.Addr().As4()[3])}
}

func (m *model) beginZones(by zonedBy) {
	m.zones = zoneModel{by: by, invited: make(map[path]bool), open: make(map[*store]map[path]bool)}
	if by != byOperator {
		return
	}
	go func() { // An unrestricted export is shown to whoever finds its DDC.
		for ev := range nvmeof.Discover(m.Context(), m.net.At("a=192.0.2.99", "b=198.51.100.99"), nvmeof.Query{}) {
			if ev.Controller.Role == fabrics.DDC {
				m.zones.leak("%q is listed on %s", ev.Controller.Instance, ev.Link)
			}
		}
	}()
}

func (m *model) hostsOf(p path) []fabrics.NQN {
	switch {
	case m.zones.by != byDDCs:
		return nil
	case m.zones.invited[p]:
		return []fabrics.NQN{prefix + "host", prefix + "guest"}
	}
	return []fabrics.NQN{prefix + "host"}
}

func (m *model) operatorZones() *zoning.DB {
	if m.zones.by != byOperator {
		return nil
	}
	g := zoning.Group{ID: zoning.GroupID{Name: "operator"}}
	for _, v := range allVolumes {
		z := zoning.Zone{Name: v, Hosts: []zoning.Member{{NQN: prefix + "host"}}, Subsystems: []zoning.Member{{NQN: fabrics.NQN(prefix + v)}}}
		if m.zones.invited[path{volume: v}] {
			z.Hosts = append(z.Hosts, zoning.Member{NQN: prefix + "guest"})
		}
		g.Zones = append(g.Zones, z)
	}
	return &zoning.DB{Groups: []zoning.Group{g}}
}

// spyOn has the guest and the stranger follow the log of a CDC that has just started.
func (m *model) spyOn(c *central) {
	if m.zones.by == unzoned {
		return
	}
	file := c.file
	for p, invited := range m.zones.invited {
		if invited || m.zones.by == byOperator {
			m.zones.setOpen(file, p, invited)
		}
	}
	for _, host := range []fabrics.NQN{"guest", "stranger"} {
		client, err := m.dial(subnets[c.links[0]]+"1", host)
		require.NoError(m, err)
		c.spies = append(c.spies, client)
		go func() {
			for log := range client.WatchLog(m.Context(), nvmetcp.LogOptions{All: true}) {
				m.inspect(c, file, host, log.Entries)
			}
		}()
	}
}

func (m *model) inspect(c *central, file *store, host fabrics.NQN, log []fabrics.Entry) {
	for _, e := range log {
		m.zones.mu.Lock()
		open := m.zones.open[file][m.zones.key(pathOfEntry(e))]
		m.zones.mu.Unlock()
		if host != "guest" || !open {
			m.zones.leak("the CDC on %v shows %v to the %s", c.links, pathOfEntry(e), host)
		}
	}
}

// stop stops a CDC, with or without a goodbye.
func (m *model) stop(c *central) {
	if m.zones.by != unzoned && m.rng.IntN(2) == 0 {
		m.note("without a goodbye")
		require.NoError(m, c.Abandon())
	}
	require.NoError(m, c.Close())
	for _, spy := range c.spies {
		spy.Close() // One that was reading would go on at the next CDC, which has another file.
	}
	c.CDC, c.spies, c.stopped, c.zoningOff = nil, nil, time.Now(), false
}

// stepZones makes the changes that only a zoned fabric has.
func (m *model) stepZones() {
	if m.zones.by == unzoned {
		return
	}
	for _, c := range m.centrals {
		if m.zones.by == byOperator && c.CDC == nil && time.Since(c.stopped) > holdDown/2 {
			m.startCentral(c)
		}
	}
	c, central := m.controllers[m.rng.IntN(len(m.controllers))], m.centrals[m.rng.IntN(len(m.centrals))]
	switch n := m.rng.IntN(20); {
	case n < 8:
		m.invite(c, m.zones.key(m.pathOf(c)))
	case n < 10:
		m.note("abandoned advertisements expire")
		for _, c := range m.controllers {
			machine := m.net.At(fmt.Sprint(subnets["a"], c.host))
			for link := range subnets {
				for _, s := range machine.Services(link) {
					machine.Reconfirm(dnssd.Event{Link: link, Service: s})
				}
			}
		}
	case n < 12 && central.CDC != nil:
		m.stop(central)
		central.file, central.zoningOff = newStore(), n == 11 && m.zones.by == byDDCs
		clear(central.registered)
		m.note("restart the CDC on %v without its file; zoning off: %v", central.links, central.zoningOff)
		m.startCentral(central)
	}
}

// invite opens a path to the guest, or closes it.
func (m *model) invite(c *controller, p path) {
	z := &m.zones
	z.invited[p] = !z.invited[p]
	m.note("%v is for the guest: %v", p, z.invited[p])
	for _, central := range m.centrals {
		if z.invited[p] {
			z.setOpen(central.file, p, true)
		}
		if z.by == byOperator && central.CDC != nil {
			edit := func(db *zoning.DB) error { db.Configure(*m.operatorZones()); return nil }
			require.NoError(m, central.ChangeZones(context.Background(), "test", edit))
			pass(0)
			z.setOpen(central.file, p, z.invited[p])
		}
	}
	if z.by == byDDCs && c.DDC != nil {
		require.NoError(m, c.SetExports(m.exports(c)))
	}
}

func (m *model) checkZones() {
	z := &m.zones
	if z.by == unzoned {
		return
	}
	for _, central := range m.centrals {
		if central.CDC == nil {
			continue
		}
		addr := subnets[central.links[0]] + "1"
		guest := m.entries(addr, "guest")
		for _, c := range m.controllers {
			for p, invited := range z.invited {
				if z.by != byDDCs || p.host != c.host || !m.isUpToDate(c, central, p.link) {
					continue
				}
				if z.setOpen(central.file, p, invited); invited && central.registered[p] {
					m.require(slices.ContainsFunc(guest, func(e fabrics.Entry) bool { return pathOfEntry(e) == p }), "the guest lacks %v", p)
				}
			}
		}
		m.inspect(central, central.file, "guest", guest)
		m.inspect(central, central.file, "stranger", m.entries(addr, "stranger"))
	}
	m.askDDCs()
	z.mu.Lock()
	defer z.mu.Unlock()
	m.require(len(z.leaks) == 0, "%s", strings.Join(z.leaks, "\n"))
}

// isUpToDate reports whether a controller says that the CDC on a link has its latest exports.
func (m *model) isUpToDate(c *controller, central *central, link string) bool {
	return c.DDC != nil && slices.Contains(central.links, link) &&
		slices.ContainsFunc(c.CDCs(), func(s ddc.Status) bool { return s.Link == link && s.Registered && !s.Pending })
}

// askDDCs has the guest ask the listed DDCs that restrict their exports.
func (m *model) askDDCs() {
	for _, c := range m.controllers {
		for link, subnet := range subnets {
			if m.zones.by != byDDCs || c.DDC == nil || !slices.Contains(m.net.Listed(link), fmt.Sprint(c.array, c.host)) {
				continue
			}
			ctx, cancel := context.WithTimeout(m.Context(), time.Millisecond) // The address may be down.
			client, err := nvmetcp.Dial(ctx, netip.MustParseAddrPort(fmt.Sprint(subnet, c.host, ":8009")), nvmetcp.ClientConfig{Host: fabrics.HostFor(prefix + "guest"), DialContext: m.net.Dialer("203.0.113.9")})
			if err == nil {
				log, _ := client.ReadLog(ctx, nvmetcp.LogOptions{All: true})
				client.Close()
				for _, e := range log.Entries {
					m.require(m.zones.invited[pathOfEntry(e)], "%d shows %v to the guest", c.host, pathOfEntry(e))
				}
			}
			cancel()
		}
	}
}
