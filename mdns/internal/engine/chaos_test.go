package engine

import (
	"bytes"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
	"github.com/nvmfkit/nvmfkit/internal/medium"
	"github.com/nvmfkit/nvmfkit/txtrecord"
)

var (
	chaosSeeds    = flag.Int("chaos.seeds", 2, "how many seeds TestChaos runs")
	chaosFirst    = flag.Uint64("chaos.first", 1, "its first seed")
	chaosNodes    = flag.Int("chaos.nodes", 20, "its nodes")
	chaosBrowsers = flag.Int("chaos.browsers", 2, "how many of them browse")
	chaosTime     = flag.Duration("chaos.time", 5*time.Hour, "its simulated time, the last two hours without faults")
)

// TestChaos has many nodes want one instance name and one host name on a LAN that
// loses, copies and reorders packets and splits into parts, while they restart,
// flap and change their records. The LAN loses 20 % of packets and delays 10 % by up
// to a second; half of the delayed ones also arrive on time.
//
// Two hours after the faults end, the names must be unique and every browser must
// agree with the truth. In the last half hour there may be no traffic but cache
// refreshes, backed-off queries and their answers.
func TestChaos(t *testing.T) {
	for i := range uint64(*chaosSeeds) {
		seed := *chaosFirst + i
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			c := newChaos(seed)
			c.runFaults(t, *chaosTime-2*time.Hour)
			c.faulty, c.parts = false, make([]int, len(c.nodes))
			c.audit = newAudit(t)
			c.run(90 * time.Minute)
			c.audit.strict = true
			c.run(30 * time.Minute)
			c.checkAgreement(t)
		})
	}
}

type chaos struct {
	*world
	rand     *rand.Rand
	faulty   bool
	parts    []int // the part of the LAN that each node is in
	services []*Service
	views    []view
	holders  map[string][]*node // by key, those who have probed for a name
	audit    *audit

	flown []*flight // oldest first, for reuse
	to    []*node
}

func chaosAddr(n *node) string { return fmt.Sprintf("10.0.%d.%d", n.id/200, 1+n.id%200) }

func newChaos(seed uint64) *chaos {
	c := &chaos{
		world: newWorld(seed), rand: rand.New(rand.NewPCG(seed, 1<<32)), faulty: true,
		parts: make([]int, *chaosNodes), holders: make(map[string][]*node),
	}
	c.onSend = c.route
	c.split()
	for i := range *chaosNodes {
		n := c.addNode("array", nil)
		n.plug("eth0", "", 1500, chaosAddr(n)+"/16")
		c.services = append(c.services, n.publish(c.service(n)))
		if i < *chaosBrowsers {
			c.views = append(c.views, n.browse(testQuery))
		}
	}
	return c
}

func (c *chaos) service(n *node) dnssd.Service {
	txt := must(txtrecord.New(txtrecord.Pair("node", strconv.Itoa(n.id)), txtrecord.Pair("at", c.now.String())))
	return dnssd.Service{Instance: "array", Type: testType, Port: 8009, TXT: txt}
}

func (c *chaos) split() {
	parts := 2 + c.rand.IntN(3)
	for i := range c.parts {
		c.parts[i] = c.rand.IntN(parts)
	}
}

func (c *chaos) runFaults(t *testing.T, d time.Duration) {
	for c.now < d {
		c.run(min(d-c.now, time.Duration(c.rand.ExpFloat64()*float64(5*time.Minute))))
		n := c.nodes[c.rand.IntN(len(c.nodes))]
		switch c.rand.IntN(10) {
		case 0:
			c.split()
		case 1:
			clear(c.parts)
		case 2, 3:
			n.plug("eth0", "", 1500)
			c.run(time.Duration(c.rand.Int64N(int64(3 * time.Second))))
			n.plug("eth0", "", 1500, chaosAddr(n)+"/16")
		case 4, 5, 6:
			c.services[n.id].Withdraw(c.now)
			c.services[n.id] = n.publish(c.service(n))
		default:
			require.NoError(t, c.services[n.id].Update(c.now, c.service(n)))
		}
	}
}

// route delivers a packet to each node that it concerns, with faults of its own.
func (c *chaos) route(from *node, _ string, p medium.Packet) bool {
	prompt := c.newFlight(p)
	p, m := prompt.packet, prompt.message
	if err := m.Unpack(p.Data); err != nil || m.Malformed > 0 {
		panic(fmt.Sprintf("malformed packet %x", p.Data))
	}
	if c.audit != nil {
		c.audit.check(c.now, from, m)
	}
	for _, n := range c.concerned(from, p, m) {
		copies := 1
		if c.faulty && n != from {
			switch roll := c.rand.IntN(100); {
			case roll < 20 || c.parts[n.id] != c.parts[from.id]:
				continue
			case roll < 30: // late, and for half of these on time as well
				copies = roll % 2
				c.flying.set(&flight{packet: p, message: m, to: []target{{n, 1}}}, c.now+time.Duration(c.rand.Int64N(int64(time.Second))))
			}
		}
		if copies > 0 {
			prompt.to = append(prompt.to, target{n, 1})
		}
	}
	c.flying.set(prompt, c.now+latency)
	return true
}

// newFlight returns a flight with a copy of p, in memory that no late copy of an
// earlier packet needs any more.
func (c *chaos) newFlight(p medium.Packet) (f *flight) {
	if len(c.flown) > 0 && c.flown[0].due+time.Second < c.now {
		f, c.flown = c.flown[0], c.flown[1:]
	} else {
		f = &flight{message: new(dnswire.Message)}
	}
	p.Data = append(f.packet.Data[:0], p.Data...)
	f.packet, f.to, c.flown = p, f.to[:0], append(c.flown, f)
	return f
}

// concerned returns the nodes that browse or that have a name in the packet.
// Leaving out the others, which would do nothing with it, makes 1,000 seeds
// possible; with -chaos.browsers equal to -chaos.nodes nobody is left out.
func (c *chaos) concerned(from *node, p medium.Packet, m *dnswire.Message) []*node {
	if dst := p.Dst.Addr(); !dst.IsMulticast() {
		i := int(dst.As4()[2])*200 + int(dst.As4()[3]) - 1
		return c.nodes[i : i+1]
	}
	if m.Flags&dnswire.Response == 0 && (len(m.Questions) == 0 || slices.ContainsFunc(m.Questions, func(q dnswire.Question) bool { return q.Type == dnssd.TypePTR })) {
		return c.nodes
	}
	to, last := append(c.to[:0], c.nodes[:len(c.views)]...), []byte(nil)
	add := func(key []byte) {
		if bytes.Equal(key, last) {
			return
		}
		last = key
		holders := c.holders[string(key)]
		kept := slices.DeleteFunc(holders, func(n *node) bool { return len(n.links) == 0 || n.links[0].claims[string(key)] == nil })
		if len(m.Authorities) > 0 && !slices.Contains(kept, from) {
			kept = append(kept, from)
		}
		if len(kept) != len(holders) {
			c.holders[string(key)] = kept
		}
		for _, n := range kept {
			if !slices.Contains(to, n) {
				to = append(to, n)
			}
		}
	}
	for _, q := range m.Questions {
		add(q.Key)
	}
	for i := range m.Records {
		switch r := &m.Records[i]; {
		case r.Type != dnssd.TypePTR:
			add(r.Key)
		case r.Key[0] == byte(len("_services")):
			return c.nodes
		default:
			add(r.DataKey)
		}
	}
	c.to = to
	return to
}

func (c *chaos) checkAgreement(t *testing.T) {
	truth, hosts := make(view), make(map[dnssd.Name]bool)
	for i, service := range c.services {
		s := service.Current()
		s.Addrs = []netip.Addr{netip.MustParseAddr(chaosAddr(c.nodes[i]))}
		name := must(s.Name())
		require.True(t, service.Won(), "%v is not won", name)
		truth[ID{"eth0", name}], hosts[s.Host] = s, true
	}
	require.Len(t, truth, len(c.nodes), "instance names")
	require.Len(t, hosts, len(c.nodes), "host names")
	for _, v := range c.views {
		if !maps.EqualFunc(truth, v, dnssd.Service.Equal) {
			assert.Equal(t, truth, v)
		}
	}
	assert.Positive(t, c.audit.refreshes)
}

// An audit checks that a settled network carries nothing but cache refreshes,
// backed-off queries and their answers. It only takes notes until it is strict.
type audit struct {
	t         *testing.T
	strict    bool
	asked     map[auditKey]Time            // by anyone
	backedOff map[auditKey]Time            // by the node in the key, other than to refresh
	refreshAt map[auditKey]map[string]Time // by data: 80 % of the TTL after its last multicast
	answered  map[auditKey]Time
	refreshes int
}

type auditKey struct {
	name string
	typ  dnssd.RecordType
	by   *node
}

func newAudit(t *testing.T) *audit {
	return &audit{
		t: t, asked: make(map[auditKey]Time), backedOff: make(map[auditKey]Time),
		refreshAt: make(map[auditKey]map[string]Time), answered: make(map[auditKey]Time),
	}
}

func (a *audit) check(now Time, from *node, m *dnswire.Message) {
	fail := func(what string, key auditKey) {
		if a.strict {
			a.t.Fatalf("at %v, node %d sent %s: %q %v", now, from.id, what, key.name, key.typ)
		}
	}
	for _, q := range m.Questions {
		key := auditKey{name: string(q.Key), typ: q.Type}
		a.asked[key] = now
		refresh := now-a.answered[key] <= latency // the query crossed another's answer
		for _, at := range a.refreshAt[key] {
			refresh = refresh || now >= at && now < at+maxTTL/5
		}
		switch key.by = from; {
		case len(m.Authorities) > 0:
			fail("a probe", key)
		case refresh:
			a.refreshes++
		default:
			if last, ok := a.backedOff[key]; ok && now-last < 8*time.Minute {
				fail("a query that has not backed off", key)
			}
			a.backedOff[key] = now
		}
	}
	if m.Flags&dnswire.Response == 0 {
		return
	}
	for i, r := range m.Records {
		key := auditKey{name: string(r.Key), typ: r.Type}
		if r.TTL == 0 || i < len(m.Answers) && now-a.asked[key] > 2*time.Second {
			fail("a record that nobody asked for", key)
		}
		if a.refreshAt[key] == nil || r.Flush {
			a.refreshAt[key] = make(map[string]Time)
		}
		a.answered[key], a.refreshAt[key][string(r.DataKey)] = now, now+time.Duration(r.TTL)*800*time.Millisecond
	}
}
