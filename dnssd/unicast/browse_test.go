package unicast

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

var (
	testType  = dnssd.Type{Name: "x"}
	testQuery = dnssd.Query{Types: []dnssd.Type{testType}, Subtypes: []string{"_cdc"}}
)

// A log collects what a browse yields.
type log struct {
	mu     sync.Mutex
	events []string
	last   dnssd.Event
	errs   []error
}

func startBrowse(t *testing.T, c *Client) *log {
	l := new(log)
	go func() {
		for ev, err := range c.Browse(t.Context(), testQuery) {
			l.mu.Lock()
			if s := ev.Service; err != nil {
				l.errs = append(l.errs, err)
			} else {
				l.events, l.last = append(l.events, fmt.Sprint(ev.Kind, " ", s.Instance, " ", s.Subtypes, s.Addrs)), ev
			}
			l.mu.Unlock()
		}
	}()
	return l
}

// after lets time pass and returns what is new.
func (l *log) after(d time.Duration) (events []string, errs []error) {
	time.Sleep(d)
	synctest.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	events, errs, l.events, l.errs = l.events, l.errs, nil, nil
	return events, errs
}

func (l *log) expect(t *testing.T, d time.Duration, want ...string) {
	t.Helper()
	events, errs := l.after(d)
	assert.ElementsMatch(t, want, events)
	assert.Empty(t, errs)
}

func bubble(t *testing.T, name string, f func(*testing.T)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, f) })
}

func TestBrowseFollowsChanges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFake(t, instanceRecords("a", "192.0.2.1"))
		c := f.client()
		l := startBrowse(t, c)
		l.expect(t, 0, "added a [] [192.0.2.1]")
		l.expect(t, 10*time.Minute)

		f.load(instanceRecords("a", "192.0.2.2") + instanceRecords("b", "192.0.2.3") + "_cdc._sub._x._tcp PTR b._x._tcp\nb AAAA 2001:db8::3")
		l.expect(t, 22*time.Second, "updated a [] [192.0.2.2]", "added b [_cdc] [192.0.2.3 2001:db8::3]")
		f.load("")
		l.expect(t, 22*time.Second, "removed a [] [192.0.2.2]", "removed b [_cdc] [192.0.2.3 2001:db8::3]")

		before := c.Stats().Queries
		l.expect(t, 22*time.Second)
		assert.LessOrEqual(t, c.Stats().Queries-before, uint64(4), "only the lists are still asked for")

		require.NoError(t, c.Close())
		_, errs := l.after(0)
		assert.Equal(t, []error{net.ErrClosed}, errs)
		_, errs = startBrowse(t, c).after(0)
		assert.Equal(t, []error{net.ErrClosed}, errs)
	})
}

func TestBrowsePollsByTTL(t *testing.T) {
	for ttl, want := range map[uint32]time.Duration{0: 5 * time.Second, 20: 20 * time.Second, 86400: time.Minute, 1 << 31: 5 * time.Second} {
		bubble(t, fmt.Sprint(ttl), func(t *testing.T) {
			f := newFake(t, fmt.Sprintf("$TTL %d\n_cdc._sub._x._tcp PTR a._x._tcp\na AAAA 2001:db8::1\n", ttl)+instanceRecords("a", "192.0.2.1"))
			startBrowse(t, f.client()).after(20 * want)
			polls := f.seen(func(r *request) bool { return r.asks("a.", dns.TypeSRV) })
			require.Greater(t, len(polls), 15)
			gaps := make(map[time.Duration]bool)
			for i, r := range polls[1:] {
				gap := r.at.Sub(polls[i].at)
				assert.True(t, want <= gap && gap <= want+want/10, "gap of %v", gap)
				gaps[gap] = true
			}
			assert.Greater(t, len(gaps), 10, "jitter")
		})
	}
}

func TestBrowseKeepsServicesWhenTheServerFails(t *testing.T) {
	for name, c := range map[string]struct {
		hook func(*request)
		want error
	}{
		"silence":           {func(r *request) { r.reply = nil }, ErrUnreachable},
		"SERVFAIL":          {func(r *request) { r.fail(dns.RcodeServerFailure) }, ErrServerFailure},
		"REFUSED":           {func(r *request) { r.fail(dns.RcodeRefused) }, ErrRefused},
		"referral":          {func(r *request) { r.fail(0); r.reply.Authoritative = false }, ErrNotAuthoritative},
		"too large for TCP": {func(r *request) { r.fail(0); r.reply.Truncated = true }, ErrRecordLimit},
		"overstated count": {func(r *request) {
			r.fail(0)
			r.mangle = func(b []byte) []byte { b[7]++; return b }
		}, ErrBadReply},
		"another ID":       {func(r *request) { r.fail(0); r.reply.Id++ }, ErrUnreachable},
		"another question": {func(r *request) { r.fail(0); r.reply.Question[0].Qtype++ }, ErrUnreachable},
		"addresses only": {func(r *request) {
			if r.asks("", dns.TypeA) {
				r.fail(dns.RcodeServerFailure)
			}
		}, ErrServerFailure},
	} {
		bubble(t, name, func(t *testing.T) {
			f := newFake(t, instanceRecords("a", "192.0.2.1"))
			l := startBrowse(t, f.client())
			l.expect(t, 0, "added a [] [192.0.2.1]")
			f.setHook(c.hook)
			events, errs := l.after(2 * time.Minute)
			assert.Empty(t, events)
			require.NotEmpty(t, errs)
			var e *Error
			require.ErrorAs(t, errs[0], &e)
			assert.Equal(t, "192.0.2.53:53", e.Server)
			assert.ErrorIs(t, e, c.want)
			assert.NotErrorIs(t, e, net.ErrClosed)

			f.load(instanceRecords("a", "192.0.2.2"))
			f.setHook(nil)
			events, _ = l.after(25 * time.Second)
			assert.Equal(t, []string{"updated a [] [192.0.2.2]"}, events)
		})
	}
}

func TestBrowseBrokenInstanceHidesNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFake(t, instanceRecords("good", "192.0.2.1")+instanceRecords("mute", "192.0.2.2")+`
_x._tcp PTR bare._x._tcp
_x._tcp PTR not-an-instance
_x._tcp PTR loop._x._tcp
loop._x._tcp SRV 0 0 1 one
one CNAME two
two CNAME one
_x._tcp PTR alias._x._tcp
alias._x._tcp CNAME real
real SRV 0 0 1 hop
hop CNAME good`)
		f.setHook(func(r *request) {
			if r.asks("mute.", dns.TypeSRV) {
				r.reply = nil
				return
			}
			name := r.Question[0].Name
			r.reply.Answer = append([]dns.RR{
				rawRR(name, dnssd.TypeA, ""), rawRR(name, dnssd.TypeSRV, "\x00\x01"), rawRR(name, dnssd.TypeAAAA, "bad"),
				rawRR("stranger.example.org", dnssd.TypeA, "\x0a\x00\x00\x01"),
			}, r.reply.Answer...)
		})
		l := startBrowse(t, f.client())
		events, errs := l.after(time.Second)
		assert.ElementsMatch(t, []string{"added good [] [192.0.2.1]", "added alias [] [192.0.2.1]"}, events)
		assert.Contains(t, fmt.Sprint(errs), "CNAME records loop")
		_, later := l.after(time.Minute)
		assert.Equal(t, 1, strings.Count(fmt.Sprint(errs, later), "bare._x._tcp.example.org.: it has no SRV record"))
	})
}

func TestBrowseTransport(t *testing.T) {
	const found = "added a [] [192.0.2.1]"
	zone := instanceRecords("a", "192.0.2.1")
	bubble(t, "a lost datagram is sent again", func(t *testing.T) {
		f, lost := newFake(t, zone+"_cdc._sub._x._tcp PTR a._x._tcp"), false
		f.setHook(func(r *request) {
			if r.asks("_cdc.", dns.TypePTR) && !lost {
				r.reply, lost = nil, true
			}
		})
		startBrowse(t, f.client()).expect(t, time.Second, "added a [_cdc] [192.0.2.1]")
	})
	bubble(t, "a distant server", func(t *testing.T) {
		f := newFake(t, zone+"_cdc._sub._x._tcp PTR a._x._tcp")
		f.setHook(func(r *request) {
			if r.delay = 2 * time.Second; r.asks("_cdc.", dns.TypePTR) {
				r.delay += 100 * time.Millisecond
			}
		})
		startBrowse(t, f.client()).expect(t, 7*time.Second, "added a [_cdc] [192.0.2.1]")
	})
	bubble(t, "failover", func(t *testing.T) {
		f := newFake(t, zone)
		f.setHook(func(r *request) {
			switch r.server {
			case "192.0.2.2:53":
				r.reply = nil
			case "192.0.2.3:53":
				r.fail(dns.RcodeRefused)
			}
		})
		c := f.client(func(c *Config) { c.Servers = []string{closedServer, "192.0.2.2", "192.0.2.3", "[2001:db8::53]:5300"} })
		startBrowse(t, c).expect(t, failoverDelay, found)
		assert.Empty(t, f.seen(func(r *request) bool { return r.server != "[2001:db8::53]:5300" && !r.asks("", dns.TypePTR) }))
	})
	bubble(t, "a server without EDNS", func(t *testing.T) {
		f := newFake(t, zone)
		f.setHook(func(r *request) {
			if r.IsEdns0() != nil {
				r.fail(dns.RcodeFormatError)
			}
		})
		startBrowse(t, f.client()).expect(t, 0, found)
	})
	bubble(t, "a proxy that takes 6 s to deny", func(t *testing.T) {
		f := newFake(t, zone)
		f.setHook(func(r *request) {
			if r.reply.Answer == nil {
				r.delay = 6 * time.Second
			}
		})
		l := startBrowse(t, f.client())
		l.expect(t, 2*stallTimeout, found)
		l.expect(t, time.Minute)
	})
}

func TestBrowseManyOverTCPWithinABound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var zone string
		var want []string
		for i := range 100 {
			zone += instanceRecords(fmt.Sprint("n", i), fmt.Sprint("192.0.2.", i+1))
			want = append(want, fmt.Sprintf("added n%d [] [192.0.2.%d]", i, i+1))
		}
		f := newFake(t, zone)
		f.setHook(func(r *request) { r.delay = 10 * time.Millisecond })
		startBrowse(t, f.client()).expect(t, time.Second, want...)

		assert.Len(t, f.seen(func(r *request) bool { return r.network == "tcp" }), 1)
		together := make(map[time.Time]int)
		most := 0
		for _, r := range f.seen(func(*request) bool { return true }) {
			together[r.at]++
			most = max(most, together[r.at])
		}
		assert.Equal(t, maxInFlight, most)
	})
}

func TestReconfirm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFake(t, instanceRecords("a", "192.0.2.1"))
		c := f.client()
		l := startBrowse(t, c)
		l.expect(t, 2*time.Second, "added a [] [192.0.2.1]")
		f.load(instanceRecords("a", "192.0.2.2"))
		c.Reconfirm(l.last)
		l.expect(t, 0, "updated a [] [192.0.2.2]")

		before := c.Stats().Queries
		c.Reconfirm(l.last)
		l.expect(t, time.Second)
		assert.Equal(t, before, c.Stats().Queries, "answers that are new are not asked for again")
	})
}

func TestCancelEndsAnExchangeAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFake(t, "")
		f.setHook(func(r *request) { r.reply = nil })
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, cancel)
		start := time.Now()
		for _, err := range f.client().Browse(ctx, testQuery) {
			t.Error("yielded", err)
		}
		assert.Equal(t, time.Second, time.Since(start))
	})
}

func TestBrowseBadQuery(t *testing.T) {
	var errs []error
	for _, err := range newFake(t, "").client().Browse(t.Context(), dnssd.Query{}) {
		errs = append(errs, err)
	}
	require.Len(t, errs, 1)
	assert.ErrorIs(t, errs[0], dnssd.ErrInvalid)
}

func TestDomains(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFake(t, `
b._dns-sd._udp PTR Rack\ 2
b._dns-sd._udp PTR rack1
db._dns-sd._udp PTR rack1
b._dns-sd._udp.0.0.168.192.in-addr.arpa. PTR lab
b._dns-sd._udp.0.0.168.192.in-addr.arpa. PTR RACK1`)
		f.setAddrs("192.168.12.34/16", "2001:db8::7/64", "fe80::7/64", "169.254.0.7/16", "127.0.0.1/8")
		c := f.client()
		domains, err := c.Domains(t.Context(), BrowseDomains)
		require.NoError(t, err)
		assert.Equal(t, "[rack 2.example.org. rack1.example.org. lab.example.org.]", fmt.Sprint(domains))
		asked := f.seen(func(*request) bool { return true })
		assert.Len(t, asked, 3, "nothing for link-local subnets")
		assert.True(t, slices.ContainsFunc(asked, func(r *request) bool {
			return r.Question[0].Name == "b._dns-sd._udp."+strings.Repeat("0.", 24)+"8.b.d.0.1.0.0.2.ip6.arpa."
		}))

		f.setHook(func(r *request) { r.reply = nil })
		_, err = c.Domains(t.Context(), DefaultBrowseDomain)
		assert.ErrorIs(t, err, ErrUnreachable)
	})
}
