package engine

import (
	"cmp"
	"flag"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/medium"
	"github.com/nvmfkit/nvmfkit/txtrecord"
)

var update = flag.Bool("update", false, "rewrite the output in the transcripts")

const transcriptDir = "../../../testdata/mdns"

// TestTranscripts plays the scenarios in testdata/mdns, whose README gives the format.
func TestTranscripts(t *testing.T) {
	paths, err := filepath.Glob(filepath.Join(transcriptDir, "*.txt"))
	require.NoError(t, err)
	require.NotEmpty(t, paths)
	for _, path := range paths {
		t.Run(strings.TrimSuffix(filepath.Base(path), ".txt"), func(t *testing.T) {
			text, err := os.ReadFile(path)
			require.NoError(t, err)
			want := strings.ReplaceAll(string(text), "\r\n", "\n")
			got := play(t, want)
			if *update {
				require.NoError(t, os.WriteFile(path, []byte(got), 0o644))
				return
			}
			require.Equal(t, want, got)
		})
	}
}

const outputIndent = "    "

// A player runs the commands of a transcript and writes it out again.
type player struct {
	*world
	t        *testing.T
	out      strings.Builder
	show     string // all, brief or none
	services map[string]*Service
	browses  map[*node]*Browse
}

func play(t *testing.T, text string) string {
	p := &player{world: newWorld(1), t: t, show: "all", services: make(map[string]*Service), browses: make(map[*node]*Browse)}
	ref := newReferee(t)
	p.onSend = func(from *node, _ string, packet medium.Packet) bool {
		if m := ref.check(p.now, from, packet); from != nil {
			p.printPacket(from, packet, m)
		}
		return false
	}
	lines := slices.DeleteFunc(strings.Split(strings.TrimSuffix(text, "\n"), "\n"), func(l string) bool { return strings.HasPrefix(l, outputIndent) })
	for len(lines) > 0 {
		n := 1
		for n < len(lines) && strings.HasPrefix(lines[n], "  ") {
			n++
		}
		p.out.WriteString(strings.Join(lines[:n], "\n") + "\n")
		if words := strings.Fields(lines[0]); len(words) > 0 && words[0] != "#" {
			p.do(words[0], words[1:], lines[1:n])
		}
		lines = lines[n:]
	}
	return p.out.String()
}

func (p *player) printf(format string, args ...any) {
	fmt.Fprintf(&p.out, outputIndent+"%.3f "+format+"\n", append([]any{p.now.Seconds()}, args...)...)
}

// options are the key=value and bare words of a command.
type options []string

func (o options) has(word string) bool { return slices.Contains(o, word) }

func (o options) all(key string) (values []string) {
	for _, word := range o {
		if v, ok := strings.CutPrefix(word, key+"="); ok {
			values = append(values, v)
		}
	}
	return values
}

func (o options) get(key, otherwise string) string { return append(o.all(key), otherwise)[0] }

func (o options) number(key string, otherwise int) int {
	n := must(strconv.Atoi(o.get(key, strconv.Itoa(otherwise))))
	return n
}

func (p *player) do(verb string, args options, body []string) {
	switch verb {
	case "run", "skip":
		d, err := time.ParseDuration(args[0])
		require.NoError(p.t, err)
		show := p.show
		if verb == "skip" {
			p.show = "none"
		}
		p.run(d)
		p.show = show
	case "show":
		p.show = args[0]
	case "query", "response":
		p.inject(verb == "response", args, body)
	case "node":
		p.plug(p.addNode(args[0], func(c *Config) {
			c.Reverse, c.Exclusive = args.has("reverse"), !args.has("shared")
			c.Logger = slog.New(slog.NewTextHandler(logWriter{p, args[0]}, &slog.HandlerOptions{Level: slog.LevelWarn}))
		}), "eth0", args)
	default:
		i := slices.IndexFunc(p.nodes, func(n *node) bool { return n.name == args[0] })
		p.doOn(p.nodes[i], verb, args[1:])
	}
}

func (p *player) plug(n *node, name string, args options) {
	addrs := slices.DeleteFunc(slices.Clone(args), func(a string) bool { return !strings.Contains(a, "/") })
	n.plug(name, args.get("lan", "1"), args.number("mtu", 1500), addrs...)
}

func (p *player) doOn(n *node, verb string, args options) {
	switch verb {
	case "link":
		p.plug(n, args[0], args)
	case "publish":
		for i := range args.number("count", 1) {
			p.publish(n, strings.ReplaceAll(args[0], "#", strconv.Itoa(i+1)), args)
		}
	case "withdraw":
		p.services[n.name+args[0]].Withdraw(p.now)
		delete(p.services, n.name+args[0])
	case "close":
		n.WithdrawAll(p.now)
	case "browse":
		b, err := n.Browse(p.now, dnssd.Query{Types: testQuery.Types, Subtypes: args.all("sub")}, &eventPrinter{p, n, make(view)})
		require.NoError(p.t, err)
		p.browses[n] = b
	case "stop":
		p.browses[n].Stop(p.now)
	case "reconfirm":
		n.Reconfirm(p.now, ID{"eth0", dnssd.MustParseName(args[0] + "._demo._tcp.local")})
	case "lookup":
		_, err := n.Lookup(p.now, dnssd.MustParseName(args[0]), []dnssd.RecordType{dnssd.RecordType(dns.StringToType[args[1]])},
			func(answers []Answer) { p.printf("%s looked up %v", n.name, answers) })
		if err != nil {
			p.printf("%s: %v", n.name, err)
		}
	default:
		p.t.Fatalf("unknown command %q", verb)
	}
}

// publish publishes a service, or updates the one with that instance name.
func (p *player) publish(n *node, instance string, args options) {
	s := dnssd.Service{
		Instance: instance, Type: testType, Port: uint16(args.number("port", 80)), Host: dnssd.MustParseName(args.get("host", ".")),
		Subtypes: args.all("sub"), Unlisted: args.has("unlisted"), UnlistedOn: args.all("unlisted"), Links: args.all("link"),
	}
	for _, a := range args.all("addr") {
		s.Addrs = append(s.Addrs, netip.MustParseAddr(a))
	}
	var attrs []txtrecord.Attr
	for _, v := range args.all("txt") {
		attrs = append(attrs, txtrecord.Pair("v", v))
	}
	for i := range args.number("padding", 0) / 250 {
		attrs = append(attrs, txtrecord.Pair(strconv.Itoa(i), strings.Repeat("x", 247)))
	}
	s.TXT = must(txtrecord.New(attrs...))

	key := n.name + instance
	if service := p.services[key]; service != nil {
		require.NoError(p.t, service.Update(p.now, s))
		return
	}
	var err error
	p.services[key], err = n.Publish(p.now, s, func() {
		if cur := p.services[key].Current(); args.number("count", 1) == 1 {
			p.printf("%s won %q on %v", n.name, cur.Instance, cur.Host)
		}
	})
	require.NoError(p.t, err)
}

// inject sends a packet, built by miekg/dns, from a device that is not a node.
func (p *player) inject(response bool, args options, body []string) {
	m := &dns.Msg{Compress: true, MsgHdr: dns.MsgHdr{
		Id: uint16(args.number("id", 0)), Response: response, Authoritative: response, Truncated: args.has("TC"),
		Opcode: args.number("opcode", 0), Rcode: args.number("rcode", 0),
	}}
	for _, line := range body {
		section, text, _ := strings.Cut(strings.TrimSpace(line), " ")
		if section == "QM" || section == "QU" {
			f := append(strings.Fields(text), "IN")
			class := dns.StringToClass[f[2]] | map[string]uint16{"QU": topBit}[section]
			m.Question = append(m.Question, dns.Question{Name: f[0], Qtype: dns.StringToType[f[1]], Qclass: class})
			continue
		}
		text, flush := strings.CutSuffix(text, " flush")
		rr, err := dns.NewRR(text)
		require.NoError(p.t, err)
		if flush {
			rr.Header().Class |= topBit
		}
		records := map[string]*[]dns.RR{"an": &m.Answer, "ns": &m.Ns, "ar": &m.Extra}[section]
		*records = append(*records, rr)
	}
	if size := args.number("edns", 0); size > 0 {
		m.SetEdns0(uint16(size), false)
	}
	data, err := m.Pack()
	require.NoError(p.t, err)
	src := netip.MustParseAddr(args.get("from", "192.0.2.9"))
	dst := netip.MustParseAddr(args.get("to", medium.FamilyOf(src).Group().String()))
	p.transmit(nil, args.get("lan", "1"), medium.Packet{
		Src: netip.AddrPortFrom(src, uint16(args.number("port", medium.Port))), Dst: netip.AddrPortFrom(dst, medium.Port), Data: data,
	})
}

func (p *player) printPacket(from *node, packet medium.Packet, m *dns.Msg) {
	if p.show == "none" {
		return
	}
	head := from.name
	if len(from.ports) > 1 {
		head += "/" + from.ports[packet.Link-1].Name
	}
	head += " > " + strings.TrimSuffix(packet.Dst.Addr().String()+":"+strconv.Itoa(int(packet.Dst.Port())), ":5353")
	head += " " + cmp.Or(map[bool]string{true: "response"}[m.Response], map[bool]string{true: "probe"}[len(m.Ns) > 0], "query")
	if m.Id != 0 {
		head += fmt.Sprintf(" id=%d", m.Id)
	}
	if m.Truncated {
		head += " TC"
	}
	var lines []string
	for _, q := range m.Question {
		lines = append(lines, fmt.Sprintf("%s %s %v", map[bool]string{false: "QM", true: "QU"}[q.Qclass&topBit != 0], q.Name, dns.Type(q.Qtype)))
	}
	for i, records := range [][]dns.RR{m.Answer, m.Ns, m.Extra} {
		for _, rr := range records {
			lines = append(lines, []string{"an ", "ns ", "ar "}[i]+formatRR(rr))
		}
	}
	if p.show == "brief" || len(lines) > 16 {
		p.printf("%s, %d bytes: qd=%d an=%d ns=%d ar=%d", head, len(packet.Data), len(m.Question), len(m.Answer), len(m.Ns), len(m.Extra))
		return
	}
	p.printf("%s", strings.Join(append([]string{head}, lines...), "\n"+outputIndent+outputIndent))
}

func formatRR(rr dns.RR) string {
	h := rr.Header()
	if opt, ok := rr.(*dns.OPT); ok {
		return fmt.Sprint("OPT ", opt.UDPSize())
	}
	text := fmt.Sprintf("%s %d %v %s", h.Name, h.Ttl, dns.Type(h.Rrtype), rr.String()[len(h.String()):])
	if len(text) > 200 {
		text = fmt.Sprintf("%s %d %v (%d bytes)", h.Name, h.Ttl, dns.Type(h.Rrtype), h.Rdlength)
	}
	if h.Class&topBit != 0 {
		text += " flush"
	}
	return text
}

// An eventPrinter is a [Sink] that prints each change.
type eventPrinter struct {
	p    *player
	n    *node
	view view
}

func (ep *eventPrinter) Set(id ID, s dnssd.Service) {
	old, seen := ep.view[id]
	if ep.view[id] = s; old.Equal(s) || len(ep.view) > 5 && !seen {
		return
	}
	text := fmt.Sprintf("%q on %s: %v:%d %v", s.Instance, id.Link, s.Host, s.Port, s.Addrs)
	for _, extra := range []string{s.TXT.String(), strings.Join(s.Subtypes, ","), map[bool]string{true: "unlisted"}[s.Unlisted]} {
		text = strings.TrimSpace(text + " " + extra)
	}
	ep.p.printf("%s %s %.110s", ep.n.name, map[bool]string{false: "added", true: "updated"}[seen], text)
}

func (ep *eventPrinter) Delete(id ID) {
	ep.p.printf("%s removed %q on %s", ep.n.name, ep.view[id].Instance, id.Link)
	delete(ep.view, id)
}

type logWriter struct {
	p    *player
	node string
}

func (w logWriter) Write(line []byte) (int, error) {
	_, text, _ := strings.Cut(strings.TrimSpace(string(line)), " msg=")
	w.p.printf("%s logs %s", w.node, text)
	return len(line), nil
}
