package proxy

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	name   = dnssd.MustParseName
	remote = netip.MustParseAddr("198.51.100.1")
)

// A fakeLink has records in its cache, and others that a lookup finds after 100 ms.
type fakeLink struct {
	mu            sync.Mutex
	cached, quiet []dnssd.Record
	err           error
	queries       []time.Time
	browsing      []string
}

func records(t testing.TB, zone string) (all []dnssd.Record) {
	p := dns.NewZoneParser(strings.NewReader("$TTL 120\n"+zone+"\n"), "local.", "")
	for rr, ok := p.Next(); ok; rr, ok = p.Next() {
		r, ok := dnswire.FromRR(rr)
		require.True(t, ok, rr)
		all = append(all, r)
	}
	require.NoError(t, p.Err())
	return all
}

func match(all []dnssd.Record, name dnssd.Name, t dnssd.RecordType) []dnssd.Record {
	return slices.DeleteFunc(slices.Clone(all), func(r dnssd.Record) bool { return !r.Name.Equal(name) || r.Type != t && t != dnssd.TypeANY })
}

func (l *fakeLink) Cached(name dnssd.Name, t dnssd.RecordType) []dnssd.Record {
	l.mu.Lock()
	defer l.mu.Unlock()
	return match(l.cached, name, t)
}

func (l *fakeLink) Lookup(ctx context.Context, name dnssd.Name, t dnssd.RecordType) ([]dnssd.Record, error) {
	for wait := time.Second; ; wait *= 2 {
		l.mu.Lock()
		found := match(l.quiet, name, t)
		l.queries, l.cached = append(l.queries, time.Now()), append(l.cached, found...)
		l.mu.Unlock()
		if len(found) > 0 || l.err != nil {
			time.Sleep(100 * time.Millisecond)
			return found, l.err
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (l *fakeLink) Browse(ctx context.Context, q dnssd.Query) iter.Seq2[dnssd.Event, error] {
	return func(func(dnssd.Event, error) bool) {
		names, _ := q.Names(local)
		l.mu.Lock()
		l.browsing = append(l.browsing, fmt.Sprint(names))
		l.mu.Unlock()
		<-ctx.Done()
		l.mu.Lock()
		l.browsing = slices.DeleteFunc(l.browsing, func(s string) bool { return s == fmt.Sprint(names) })
		l.mu.Unlock()
	}
}

// newServer returns a server without sockets, which can run in simulated time.
func newServer(t testing.TB, l *fakeLink, cfg Config) *Server {
	cfg.Zone, cfg.NameServers = name("Rack 1.test"), []dnssd.Name{name("p1.example.org"), name("p2.example.org")}
	require.NoError(t, cfg.complete())
	s := &Server{cfg: cfg, link: newLink(l, cfg.QueryRate)}
	t.Cleanup(func() { s.Close() })
	return s
}

func newQuery(owner string, t uint16) *dns.Msg {
	return new(dns.Msg).SetQuestion(dnswire.ToName(name(owner)), t)
}

// ask returns the reply as a client reads it, and how long it took.
func ask(t *testing.T, s *Server, owner string, typ uint16) (*dns.Msg, time.Duration) {
	start := time.Now()
	packed, err := s.respond(newQuery(owner, typ), remote).Pack()
	assert.NoError(t, err)
	reply := new(dns.Msg)
	assert.NoError(t, reply.Unpack(packed))
	assert.False(t, reply.RecursionAvailable)
	return reply, time.Since(start)
}

func text(rrs []dns.RR) (lines []string) {
	for _, rr := range rrs {
		lines = append(lines, strings.Join(strings.Fields(strings.Replace(rr.String(), "\tIN\t", " ", 1)), " "))
	}
	return lines
}

func assertNegative(t *testing.T, reply *dns.Msg) {
	t.Helper()
	assert.Equal(t, dns.RcodeSuccess, reply.Rcode)
	assert.True(t, reply.Authoritative)
	assert.Empty(t, reply.Answer)
	assert.Equal(t, []string{`Rack\ 1.test. 10 SOA p1.example.org. hostmaster.example.org. 0 7200 3600 86400 10`}, text(reply.Ns))
}

const onLink = `
_x._tcp PTR a\.b._x._tcp
a\.b._x._tcp SRV 0 0 8009 box
a\.b._x._tcp 3 TXT "k=a\\b.local"
box A 192.0.2.7
box A 169.254.0.7
box A 127.0.0.1
box AAAA fe80::7
box NSEC box A AAAA
_x._tcp PTR near._x._tcp
near._x._tcp SRV 0 0 8009 near
near AAAA fe80::8
far._x._tcp SRV 0 0 8009 host.example.net.
alias CNAME box
other CNAME near._x._tcp
mail MX 5 box
mail RP admin.example.net. info
7.2.0.192.in-addr.arpa. PTR box
`

func TestTranslation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newServer(t, &fakeLink{cached: records(t, onLink)}, Config{HostZone: name("r1.test"), ReverseZones: []dnssd.Name{name("2.0.192.in-addr.arpa")}})
		reply, took := ask(t, s, "_X._tcp.rack 1.TEST", dns.TypePTR)
		assert.Zero(t, took)
		assert.True(t, reply.Authoritative)
		assert.Equal(t, []string{`_X._tcp.rack\ 1.TEST. 10 PTR a\.b._x._tcp.Rack\ 1.test.`}, text(reply.Answer))
		assert.Equal(t, []string{
			`a\.b._x._tcp.Rack\ 1.test. 10 SRV 0 0 8009 box.r1.test.`,
			`a\.b._x._tcp.Rack\ 1.test. 3 TXT "k=a\\b.local"`,
			`box.r1.test. 10 A 192.0.2.7`,
		}, text(reply.Extra))

		for _, c := range []struct {
			name string
			typ  uint16
			want string
		}{
			{"box.r1.test", dns.TypeANY, "box.r1.test. 10 A 192.0.2.7"},
			{"box.r1.test", dns.TypeNSEC, `box.r1.test. 10 NSEC \000.box.r1.test. A NSEC`},
			{"alias.r1.test", dns.TypeCNAME, "alias.r1.test. 10 CNAME box.r1.test."},
			{"alias.r1.test", dns.TypeA, "alias.r1.test. 10 CNAME box.r1.test."},
			{"alias.Rack 1.test", dns.TypeCNAME, `alias.Rack\ 1.test. 10 CNAME box.r1.test.`},
			{"other.Rack 1.test", dns.TypeCNAME, `other.Rack\ 1.test. 10 CNAME near._x._tcp.Rack\ 1.test.`},
			{"mail.Rack 1.test", dns.TypeMX, `mail.Rack\ 1.test. 10 MX 5 box.r1.test.`},
			{"mail.r1.test", dns.TypeRP, "mail.r1.test. 10 RP admin.example.net. info.r1.test."},
			{"far._x._tcp.r1.test", dns.TypeSRV, "far._x._tcp.r1.test. 10 SRV 0 0 8009 host.example.net."},
			{"7.2.0.192.in-addr.arpa", dns.TypePTR, "7.2.0.192.in-addr.arpa. 10 PTR box.r1.test."},
		} {
			reply, _ := ask(t, s, c.name, c.typ)
			assert.Equal(t, []string{c.want}, text(reply.Answer))
		}
		assert.Zero(t, s.Stats().Lookups)
	})
}

func TestUnusableRecords(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := &fakeLink{cached: records(t, onLink)}
		s := newServer(t, l, Config{})
		reply, _ := ask(t, s, "box.Rack 1.test", dns.TypeAAAA)
		assertNegative(t, reply)
		reply, _ = ask(t, s, "near._x._tcp.Rack 1.test", dns.TypeSRV)
		assertNegative(t, reply)
		assert.Len(t, s.respond(newQuery("box.Rack 1.test", dns.TypeA), netip.IPv6Loopback()).Answer, 2)

		reply, _ = ask(t, newServer(t, l, Config{AllowLocal: true}), "_x._tcp.Rack 1.test", dns.TypePTR)
		assert.Len(t, reply.Answer, 2)

		l.quiet = records(t, "near A 192.0.2.8")
		reply, _ = ask(t, s, "near._x._tcp.Rack 1.test", dns.TypeSRV)
		assert.Len(t, reply.Answer, 1, "the host has a better address than the one in the cache")
	})
}

func TestTiming(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := &fakeLink{quiet: records(t, "box A 192.0.2.7")}
		s := newServer(t, l, Config{})
		for _, want := range []time.Duration{100 * time.Millisecond, 0} {
			reply, took := ask(t, s, "box.Rack 1.test", dns.TypeA)
			assert.Len(t, reply.Answer, 1)
			assert.Equal(t, want, took)
		}
		for owner, want := range map[string]time.Duration{"nobody": 6 * time.Second, "box": shortWait} {
			reply, took := ask(t, s, owner+".Rack 1.test", dns.TypeAAAA)
			assertNegative(t, reply)
			assert.Equal(t, want, took)
		}
		assert.Len(t, l.queries, 1+3+1)

		l.err = errors.New("link is down")
		reply, _ := ask(t, s, "nobody.Rack 1.test", dns.TypeA)
		assert.Equal(t, dns.RcodeServerFailure, reply.Rcode)
	})
}

func TestAdministrativeRecords(t *testing.T) {
	l := new(fakeLink)
	s := newServer(t, l, Config{})
	reply, _ := ask(t, s, "rack 1.test", dns.TypeNS)
	assert.Equal(t, []string{`Rack\ 1.test. 10 NS p1.example.org.`, `Rack\ 1.test. 10 NS p2.example.org.`}, text(reply.Answer))
	reply, _ = ask(t, s, "rack 1.test", dns.TypeSOA)
	assert.Len(t, reply.Answer, 1)
	for prefix, typ := range map[string]uint16{
		"": dns.TypeA, "a.": dns.TypeSOA, "b.": dns.TypeNS, "c.": dns.TypeDS, "lb._dns-sd._udp.": dns.TypePTR,
		"_dns-llq._udp.": dns.TypeSRV, "_DNS-push-tls._tcp.": dns.TypeSRV, "_dns-update._udp.": dns.TypeSRV, "_dns-update-tls._tcp.": dns.TypeSRV,
	} {
		reply, _ := ask(t, s, prefix+"Rack 1.test", typ)
		assertNegative(t, reply)
	}
	assert.Empty(t, l.queries)
}

func TestNeverAnOpenResolver(t *testing.T) {
	l := &fakeLink{cached: records(t, onLink)}
	s := newServer(t, l, Config{Clients: []netip.Prefix{netip.PrefixFrom(remote, 24)}})
	chaos := newQuery("box.Rack 1.test", dns.TypeA)
	chaos.Question[0].Qclass = dns.ClassCHAOS
	for _, q := range []*dns.Msg{
		newQuery("example.com", dns.TypeA), newQuery("box.local", dns.TypeA), newQuery(".", dns.TypeNS), newQuery("test", dns.TypeSOA),
		newQuery(`box\.Rack 1.test`, dns.TypeA), newQuery("7.2.0.192.in-addr.arpa", dns.TypePTR), newQuery("Rack 1.test", dns.TypeAXFR), chaos,
	} {
		reply := s.respond(q, remote)
		assert.Equal(t, dns.RcodeRefused, reply.Rcode, q.Question)
		assert.Empty(t, slices.Concat(reply.Answer, reply.Ns, reply.Extra))
	}
	assert.Equal(t, dns.RcodeRefused, s.respond(newQuery("box.Rack 1.test", dns.TypeA), netip.MustParseAddr("203.0.113.1")).Rcode)
	assert.Equal(t, Stats{Questions: 9, Refused: 9}, s.Stats())

	assert.Equal(t, dns.RcodeNotImplemented, s.respond(new(dns.Msg).SetUpdate(`Rack\ 1.test.`), remote).Rcode)
	assert.Equal(t, dns.RcodeFormatError, s.respond(new(dns.Msg), remote).Rcode)
	future := newQuery("box.Rack 1.test", dns.TypeA).SetEdns0(512, false)
	future.IsEdns0().SetVersion(1)
	assert.Equal(t, dns.RcodeBadVers, s.respond(future, remote).Rcode)
}

func TestMulticastIsLimited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := &fakeLink{cached: records(t, onLink)}
		s := newServer(t, l, Config{})
		var wg sync.WaitGroup
		for range maxWaiting + 10 {
			wg.Go(func() { s.respond(newQuery("same.Rack 1.test", dns.TypeA), remote) })
		}
		wg.Wait()
		assert.Len(t, l.queries, 3, "clients share a lookup")
		assert.Equal(t, uint64(10), s.Stats().Limited)

		l.queries = nil
		for i := range 1000 {
			time.Sleep(10 * time.Millisecond)
			wg.Go(func() {
				reply, took := ask(t, s, fmt.Sprintf("n%d.Rack 1.test", i), dns.TypeA)
				assert.True(t, reply.Rcode == dns.RcodeServerFailure || took == fullWait, "only a whole wait proves absence")
			})
		}
		reply, _ := ask(t, s, "box.Rack 1.test", dns.TypeA)
		assert.Len(t, reply.Answer, 1, "the cache still answers")
		wg.Wait()
		assert.Greater(t, len(l.queries), 200)
		for i, at := range l.queries {
			assert.LessOrEqual(t, float64(i), 20+20*at.Sub(l.queries[0]).Seconds())
		}
	})
}

func TestBrowsesWhileClientsAsk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := &fakeLink{cached: records(t, onLink+`_cdc._sub._x._tcp PTR a\.b._x._tcp`)}
		s := newServer(t, l, Config{})
		browsing := func(after time.Duration) []string {
			time.Sleep(after)
			synctest.Wait()
			l.mu.Lock()
			defer l.mu.Unlock()
			return slices.Clone(l.browsing)
		}
		for _, list := range []string{"_x._tcp", "_X._tcp", "_cdc._sub._x._tcp", "_none._tcp"} {
			reply, _ := ask(t, s, list+".Rack 1.test", dns.TypePTR)
			assert.Equal(t, list == "_none._tcp", len(reply.Answer) == 0, list)
		}
		assert.ElementsMatch(t, []string{"[_x._tcp.local.]", "[_cdc._sub._x._tcp.local.]"}, browsing(browseIdle/2))
		reply, _ := ask(t, s, "_x._tcp.Rack 1.test", dns.TypePTR)
		assert.NotEmpty(t, reply.Answer)
		assert.Equal(t, []string{"[_x._tcp.local.]"}, browsing(browseIdle/2))
		assert.Empty(t, browsing(browseIdle))
	})
}

func TestListen(t *testing.T) {
	var zone strings.Builder
	for i := range 100 {
		fmt.Fprintf(&zone, "_many._tcp PTR instance-%d._many._tcp\n", i)
	}
	fmt.Fprintf(&zone, "_one._tcp PTR big._one._tcp\nbig._one._tcp TXT %s", strings.Repeat(strings.Repeat("x", 200)+" ", 3))
	l := &fakeLink{cached: records(t, zone.String())}
	s, err := Listen(t.Context(), "127.0.0.1:0", l, Config{Zone: name("example.org")})
	require.NoError(t, err)
	defer s.Close()
	exchange := func(network string, q *dns.Msg) *dns.Msg {
		reply, _, err := (&dns.Client{Net: network, Timeout: time.Minute}).Exchange(q, s.Addr().String())
		require.NoError(t, err)
		return reply
	}

	many := newQuery("_many._tcp.example.org", dns.TypePTR).SetEdns0(4096, false)
	assert.True(t, exchange("udp", many).Truncated)
	assert.Len(t, exchange("tcp", many).Answer, 100)
	one := newQuery("_one._tcp.example.org", dns.TypePTR)
	reply := exchange("udp", one)
	assert.Equal(t, "1 0 false", fmt.Sprint(len(reply.Answer), len(reply.Extra), reply.Truncated), "additional records are dropped without TC")
	assert.Len(t, exchange("udp", one.SetEdns0(dnswire.UDPSize, false)).Extra, 2)

	require.NoError(t, s.Close())
	require.NoError(t, s.Close())
}

func TestCloseEndsWaitingQuestions(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newServer(t, new(fakeLink), Config{})
		time.AfterFunc(time.Second/2, func() { s.Close() })
		reply, took := ask(t, s, "nobody.Rack 1.test", dns.TypeA)
		assert.Equal(t, dns.RcodeServerFailure, reply.Rcode)
		assert.Equal(t, time.Second/2, took)
	})
}

func TestBadConfig(t *testing.T) {
	zone := name("rack1.example.org")
	for want, cfg := range map[string]Config{
		"zone .":       {},
		"zone a.local": {Zone: name("a.local")},
		"HostZone":     {Zone: zone, HostZone: name("Rack 1.example.org")},
		"QueryRate":    {Zone: zone, QueryRate: -1},
		"reverse zone": {Zone: zone, ReverseZones: []dnssd.Name{name("example.net")}},
		"name server":  {Zone: zone, NameServers: []dnssd.Name{name("ns.rack1.example.org")}},
	} {
		_, err := Listen(t.Context(), "127.0.0.1:0", new(fakeLink), cfg)
		assert.ErrorIs(t, err, dnssd.ErrInvalid)
		assert.ErrorContains(t, err, want)
	}
}

func FuzzRespond(f *testing.F) {
	for _, typ := range []uint16{dns.TypePTR, dns.TypeNSEC, dns.TypeANY} {
		packed, err := newQuery("_x._tcp.Rack 1.test", typ).SetEdns0(dnswire.UDPSize, false).Pack()
		require.NoError(f, err)
		f.Add(packed)
	}
	cached := records(f, onLink)
	f.Fuzz(func(t *testing.T, packed []byte) {
		synctest.Test(t, func(t *testing.T) {
			out := newServer(t, &fakeLink{cached: cached}, Config{}).handle(packed, remote, true)
			if len(packed) < dnswire.HeaderLen || packed[2]&0x80 != 0 {
				require.Nil(t, out)
				return
			}
			reply := new(dns.Msg)
			require.NoError(t, reply.Unpack(out))
			require.LessOrEqual(t, len(out), dnswire.UDPSize)
			require.True(t, len(out) <= dns.MinMsgSize || reply.IsEdns0() != nil)
		})
	})
}
