package engine

import (
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
	"github.com/nvmfkit/nvmfkit/internal/medium"
	"github.com/nvmfkit/nvmfkit/internal/netmon"
)

// A world runs engines on simulated LANs, one event at a time.
type world struct {
	now    Time
	seed   uint64
	nodes  []*node
	wakes  schedule[*node]
	flying schedule[*flight]
	unused Time

	// onSend sees each packet. It may take over its delivery by returning true.
	onSend func(from *node, lan string, p medium.Packet) bool
}

const latency = time.Millisecond

type node struct {
	timer
	*Engine
	w     *world
	id    int
	name  string
	ports []port
}

type port struct {
	Link
	lan string
}

// A flight is a packet on its way to some ports.
type flight struct {
	timer
	packet  medium.Packet
	message *dnswire.Message
	to      []target
}

type target struct {
	node *node
	link int
}

func newWorld(seed uint64) *world {
	w := &world{seed: seed}
	w.wakes.alarm, w.flying.alarm = &w.unused, &w.unused
	return w
}

func (w *world) addNode(name string, configure func(*Config)) *node {
	n := &node{w: w, id: len(w.nodes), name: name}
	cfg := Config{
		Host: dnssd.MustParseName(name + ".local"), Exclusive: true, CacheSize: 256 << 20,
		Rand:   rand.New(rand.NewPCG(w.seed, uint64(n.id))),
		Logger: slog.New(slog.DiscardHandler),
		Send:   n.send,
	}
	if configure != nil {
		configure(&cfg)
	}
	n.Engine = New(cfg)
	w.nodes = append(w.nodes, n)
	return n
}

// plug adds or changes an interface. Without addresses it is down.
func (n *node) plug(name, lan string, mtu int, addrs ...string) {
	i := slices.IndexFunc(n.ports, func(p port) bool { return p.Name == name })
	if i < 0 {
		i, n.ports = len(n.ports), append(n.ports, port{})
	}
	p := port{Link{Link: netmon.Link{Index: i + 1, Name: name, MTU: mtu, Up: len(addrs) > 0}}, lan}
	for _, a := range addrs {
		prefix := netip.MustParsePrefix(a)
		p.Addrs, p.Families[medium.FamilyOf(prefix.Addr())] = append(p.Addrs, prefix), true
	}
	n.ports[i] = p
	var links []Link
	for _, p := range n.ports {
		if p.Up {
			links = append(links, p.Link)
		}
	}
	n.SetLinks(n.w.now, links)
}

func (n *node) send(p medium.Packet) {
	port := n.ports[p.Link-1]
	if !p.Src.Addr().IsValid() {
		p.Src = netip.AddrPortFrom(sourceAddr(port.Addrs, medium.FamilyOf(p.Dst.Addr())), medium.Port)
	}
	n.w.transmit(n, port.lan, p)
}

// transmit puts a packet on a LAN; from is nil for a device that is not a node.
func (w *world) transmit(from *node, lan string, p medium.Packet) {
	if w.onSend != nil && w.onSend(from, lan, p) || p.Dst.Port() != medium.Port {
		return
	}
	p.Data = slices.Clone(p.Data)
	f := &flight{packet: p, message: new(dnswire.Message)}
	if f.message.Unpack(p.Data) != nil {
		return
	}
	dst := p.Dst.Addr()
	for _, n := range w.nodes {
		for _, port := range n.ports {
			if port.lan == lan && port.Families[medium.FamilyOf(dst)] &&
				(dst.IsMulticast() || slices.ContainsFunc(port.Addrs, func(a netip.Prefix) bool { return a.Addr() == dst })) {
				f.to = append(f.to, target{n, port.Index})
			}
		}
	}
	w.flying.set(f, w.now+latency)
}

// rewake notes the node's deadline.
func (n *node) rewake() {
	if at := n.Deadline(); at != Never && (!n.scheduled() || at != n.due) {
		n.w.wakes.set(n, at)
	}
}

// run lets d pass.
func (w *world) run(d time.Duration) {
	for _, n := range w.nodes {
		n.rewake()
	}
	end := w.now + d
	for next := min(w.wakes.next(), w.flying.next()); next <= end; next = min(w.wakes.next(), w.flying.next()) {
		w.now = max(w.now, next)
		for f := range w.flying.take(w.now) {
			for _, t := range f.to {
				f.packet.Link = t.link
				t.node.Receive(w.now, &f.packet, f.message)
				t.node.rewake()
			}
		}
		for n := range w.wakes.take(w.now) {
			if n.Advance(w.now); n.Deadline() <= w.now {
				panic("the engine left work that is due")
			}
			n.rewake()
		}
	}
	w.now = end
}

// A view is a [Sink] that holds what a browse has found.
type view map[ID]dnssd.Service

func (v view) Set(id ID, s dnssd.Service) { v[id] = s }
func (v view) Delete(id ID)               { delete(v, id) }

var (
	testType  = dnssd.Type{Name: "demo"}
	testQuery = dnssd.Query{Types: []dnssd.Type{testType}}
)

func (n *node) publish(s dnssd.Service) *Service {
	return must(n.Publish(n.w.now, s, func() {}))
}

func (n *node) browse(q dnssd.Query) view {
	v := make(view)
	must(n.Browse(n.w.now, q, v))
	return v
}

// must returns v, or ends the test if a call that sets it up has failed.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
