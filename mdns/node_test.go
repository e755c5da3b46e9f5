package mdns_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/medium"
	"github.com/nvmfkit/nvmfkit/internal/simnet"
	"github.com/nvmfkit/nvmfkit/mdns"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	demo  = dnssd.Type{Name: "demo"}
	query = dnssd.Query{Types: []dnssd.Type{demo}}
)

func service(instance string) dnssd.Service {
	return dnssd.Service{Instance: instance, Type: demo, Port: 80}
}

// A rig is a simulated LAN.
type rig struct {
	*testing.T
	net   *simnet.Network
	lan   *simnet.LAN
	hosts int
}

func simulate(t *testing.T, f func(r *rig)) {
	synctest.Test(t, func(t *testing.T) {
		n := simnet.New()
		f(&rig{T: t, net: n, lan: n.NewLAN()})
	})
}

// host adds a host with the next address, 192.0.2.1 first.
func (r *rig) host() *simnet.Host {
	h := r.net.NewHost()
	r.hosts++
	h.Attach("eth0", r.lan, fmt.Sprintf("192.0.2.%d/24", r.hosts))
	return h
}

func (r *rig) listen(h *simnet.Host, cfg mdns.Config) *mdns.Node {
	n, err := mdns.Listen(h.Context(r.Context()), cfg)
	require.NoError(r, err)
	r.Cleanup(func() { n.Close() })
	return n
}

func (r *rig) node(host string) *mdns.Node { return r.listen(r.host(), mdns.Config{Host: host}) }

func (r *rig) publish(n *mdns.Node, s dnssd.Service) dnssd.Publication {
	p, err := n.Publish(r.Context(), s)
	require.NoError(r, err)
	return p
}

// browse returns a function that lets time pass and returns the events since its last call.
func (r *rig) browse(n *mdns.Node, q dnssd.Query) (after func(time.Duration) []string) {
	var mu sync.Mutex
	var events []string
	go func() {
		for ev, err := range n.Browse(r.Context(), q) {
			text := fmt.Sprint(ev.Kind, " ", ev.Service.Instance, " ", ev.Link, " ", ev.Service.Addrs)
			if err != nil {
				text = err.Error()
			}
			mu.Lock()
			events = append(events, text)
			mu.Unlock()
		}
	}()
	return func(d time.Duration) (since []string) {
		time.Sleep(d)
		synctest.Wait()
		mu.Lock()
		defer mu.Unlock()
		since, events = events, nil
		return since
	}
}

func TestInstanceNamesSurvive(t *testing.T) {
	simulate(t, func(r *rig) {
		a, after := r.node("a"), r.browse(r.node("b"), query)
		for _, name := range []string{"svm1 port.a (2)", "Büro 東京", `back\slash "q"`, strings.Repeat("x", 63)} {
			p := r.publish(a, service(name))
			assert.Equal(r, []string{"added " + name + " eth0 [192.0.2.1]"}, after(time.Second))
			require.NoError(r, p.Close())
			assert.Empty(r, after(time.Second-1))
			assert.Equal(r, []string{"removed " + name + " eth0 [192.0.2.1]"}, after(1))
		}
	})
}

func TestWatchFollowsRenames(t *testing.T) {
	simulate(t, func(r *rig) {
		_, err := dnssd.Wait(r.Context(), r.publish(r.node("box"), service("web")))
		require.NoError(r, err)
		h := r.net.NewHost()
		h.Attach("eth0", r.net.NewLAN(), "198.51.100.1/24")
		n := r.listen(h, mdns.Config{Host: "box"})
		s := service("web")
		s.Port = 81
		p := r.publish(n, s)

		var names []string
		for won, err := range p.Watch(r.Context()) {
			if err != nil {
				require.ErrorIs(r, err, net.ErrClosed)
				continue
			}
			if names = append(names, won.Instance+" on "+won.Host.String()); len(names) == 1 {
				h.Attach("eth1", r.lan, "192.0.2.99/24")
				continue
			}
			s.Port = 82
			require.NoError(r, p.Update(r.Context(), s))
			again, err := dnssd.Wait(r.Context(), p)
			require.NoError(r, err)
			assert.Equal(r, "web (2) 82", fmt.Sprint(again.Instance, " ", again.Port), "an update keeps the name that was won")
			require.NoError(r, p.Close())
		}
		assert.Equal(r, []string{"web on box.local.", "web (2) on box-2.local."}, names)
		assert.EqualValues(r, 2, n.Stats().Conflicts)
		require.ErrorIs(r, p.Update(r.Context(), s), net.ErrClosed)
		require.NoError(r, p.Close())
	})
}

func TestBadInputFailsAtTheCall(t *testing.T) {
	simulate(t, func(r *rig) {
		h := r.host()
		h.Attach("eth1", r.net.NewLAN(), "198.51.100.1/24")
		for want, cfg := range map[string]mdns.Config{
			`unknown link "eth9": this machine's interfaces are ["eth0" "eth1"]`: {Links: []string{"eth9"}},
			"64 bytes": {Host: strings.Repeat("x", 64)},
			"control":  {Host: "a\n"},
			"negative": {MaxCacheBytes: -1},
			"host box.example.com.: give a single label": {Host: "box.example.com"},
		} {
			_, err := mdns.Listen(h.Context(r.Context()), cfg)
			assert.ErrorContains(r, err, want)
		}

		n := r.listen(h, mdns.Config{Links: []string{"eth0"}, MaxServices: 1})
		after := r.browse(n, query)
		for want, change := range map[string]func(*dnssd.Service){
			"lists the service types": func(s *dnssd.Service) {
				s.Instance, s.Type = "_services", dnssd.Type{Name: "dns-sd", Protocol: dnssd.UDP}
			},
			"port 0":                   func(s *dnssd.Service) { s.Port = 0 },
			"domain example.com.":      func(s *dnssd.Service) { s.Domain = dnssd.MustParseName("example.com") },
			"host box.example.com.":    func(s *dnssd.Service) { s.Host = dnssd.MustParseName("box.example.com") },
			`"eth8": this machine`:     func(s *dnssd.Service) { s.Addrs = []netip.Addr{netip.MustParseAddr("fe80::1%eth8")} },
			`"eth9": this machine`:     func(s *dnssd.Service) { s.Links = []string{"eth9"} },
			`"eth7": this machine`:     func(s *dnssd.Service) { s.UnlistedOn = []string{"eth0", "eth7"} },
			`"eth1": the node does no`: func(s *dnssd.Service) { s.Links = []string{"eth1"} },
		} {
			bad := service("bad")
			change(&bad)
			_, err := n.Publish(r.Context(), bad)
			require.ErrorContains(r, err, want)
			p := r.publish(n, service("good"))
			require.ErrorContains(r, p.Update(r.Context(), bad), want)
			assert.Equal(r, []string{"added good eth0 [192.0.2.1]"}, after(time.Second), "the old service stays")
			_, err = n.Publish(r.Context(), service("second"))
			require.ErrorIs(r, err, mdns.ErrTooManyServices)
			require.NoError(r, p.Close())
			after(2 * time.Second)
		}
		assert.Contains(r, r.browse(n, dnssd.Query{})(0)[0], "invalid query")
		assert.Contains(r, r.browse(n, dnssd.Query{Types: query.Types, Links: []string{"eth9"}})(0)[0], "unknown link")
	})
}

func TestLinksComeAndGo(t *testing.T) {
	simulate(t, func(r *rig) {
		h := r.net.NewHost()
		n := r.listen(h, mdns.Config{Links: []string{"eth5"}, AllowMissingLinks: true})
		r.publish(n, service("web"))
		other := r.node("other")
		r.publish(other, service("far"))
		here, there := r.browse(n, query), r.browse(other, query)
		assert.Equal(r, []string{"added far eth0 [192.0.2.1]"}, there(time.Minute))

		h.Attach("eth4", r.lan, "192.0.2.4/24")
		h.Attach("eth5", r.lan, "192.0.2.5/24")
		assert.Equal(r, []string{"added web eth0 [192.0.2.5]"}, there(time.Second))
		assert.ElementsMatch(r, []string{"added far eth5 [192.0.2.1]", "added web eth5 [192.0.2.5]"}, here(time.Minute))

		h.SetCarrier("eth5", false)
		assert.ElementsMatch(r, []string{"removed far eth5 [192.0.2.1]", "removed web eth5 [192.0.2.5]"}, here(0))
		assert.Zero(r, n.Stats().Links+n.Stats().CacheRecords)
		h.SetCarrier("eth5", true)
		assert.Len(r, here(time.Minute), 2)

		h.SetAddrs("eth5", "192.0.2.55/24")
		assert.Equal(r, []string{"updated web eth0 [192.0.2.55]"}, there(1250*time.Millisecond))
		time.Sleep(time.Minute)
		h.Detach("eth5")
		assert.Equal(r, []string{"removed web eth0 [192.0.2.55]"}, there(2*time.Minute))
	})
}

// A DDC unlists itself where it hears a CDC, whatever has become of that link.
func TestUnlistedOnLinkThatIsNotInUse(t *testing.T) {
	simulate(t, func(r *rig) {
		h := r.host()
		for i := 1; i <= 3; i++ {
			h.Attach(fmt.Sprint("eth", i), r.net.NewLAN(), fmt.Sprintf("198.51.100.%d/24", i))
		}
		s := service("web")
		s.UnlistedOn = []string{"eth1"}
		p := r.publish(r.listen(h, mdns.Config{Links: []string{"eth0", "eth1", "eth2"}}), s)
		detach := func(name string) {
			h.Detach(name)
			synctest.Wait()
		}
		detach("eth1")
		for range 300 { // until the node has forgotten eth1
			h.Attach("veth", r.lan)
			synctest.Wait()
			detach("veth")
		}
		detach("eth2")
		s.Port, s.UnlistedOn = 81, []string{"eth1", "eth2", "eth3"}
		require.NoError(r, p.Update(r.Context(), s))
		assert.Equal(r, []string{"added web eth0 [192.0.2.1]"}, r.browse(r.node("b"), query)(2*time.Second))

		s.UnlistedOn = nil
		require.NoError(r, p.Update(r.Context(), s))
		s.UnlistedOn = []string{"eth1"}
		require.ErrorIs(r, p.Update(r.Context(), s), mdns.ErrUnknownLink)
	})
}

func TestFailedJoinLeavesTheOtherFamily(t *testing.T) {
	simulate(t, func(r *rig) {
		h := r.net.NewHost()
		h.Attach("eth0", r.lan, "192.0.2.9/24", "fe80::9/64")
		h.FailJoins(medium.IPv6, errors.New("no IPv6"))
		var log bytes.Buffer
		r.publish(r.listen(h, mdns.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))}), service("web"))
		assert.Contains(r, log.String(), `level=WARN msg="going on without one IP family" link=eth0 family=IPv6 err="no IPv6"`)
		assert.Equal(r, []string{"added web eth0 [192.0.2.9 fe80::9%eth0]"}, r.browse(r.node("b"), query)(time.Second))

		h.FailJoins(medium.IPv4, errors.New("no IPv4"))
		_, err := mdns.Listen(h.Context(r.Context()), mdns.Config{})
		assert.ErrorContains(r, err, `cannot use IPv6 on "eth0"`)
	})
}

func TestSlowReaderEndsOnTheTruth(t *testing.T) {
	simulate(t, func(r *rig) {
		a, b := r.node("a"), r.node("b")
		s := service("web")
		p := r.publish(a, s)
		var ports []uint16
		for ev, err := range b.Browse(r.Context(), query) {
			require.NoError(r, err)
			if ports = append(ports, ev.Service.Port); len(ports) == 2 {
				assert.Equal(r, "[192.0.2.1]", fmt.Sprint(ev.Service.Addrs), "the first event was a copy")
				break
			}
			ev.Service.Addrs[0] = netip.Addr{}
			for s.Port < 85 {
				s.Port++
				require.NoError(r, p.Update(r.Context(), s))
				brief := r.publish(a, service("brief"))
				time.Sleep(5 * time.Second)
				require.NoError(r, brief.Close())
				time.Sleep(5 * time.Second)
			}
		}
		assert.Equal(r, []uint16{80, 85}, ports)

		time.Sleep(time.Second)
		sent := b.Stats().Sent
		time.Sleep(24 * time.Hour)
		assert.Equal(r, sent, b.Stats().Sent, "leaving the loop ends the browse")
	})
}

func TestCloseSaysGoodbyeAndEndsEverything(t *testing.T) {
	simulate(t, func(r *rig) {
		a := r.node("a")
		var last dnssd.Publication
		for i := range 1000 {
			last = r.publish(a, service(fmt.Sprint("s", i)))
		}
		own, other := r.browse(a, dnssd.Query{Types: []dnssd.Type{{Name: "none"}}}), r.browse(r.node("b"), query)
		assert.Len(r, other(1100*time.Millisecond), 1000)
		lookup := make(chan error)
		go func() {
			_, err := a.LookupHost(r.Context(), "nobody")
			lookup <- err
		}()
		synctest.Wait()

		require.NoError(r, a.Close())
		require.NoError(r, a.Close())
		assert.Len(r, other(time.Second), 1000)
		assert.Equal(r, []string{"mdns: " + net.ErrClosed.Error()}, own(0))
		require.ErrorIs(r, <-lookup, net.ErrClosed)
		_, err := dnssd.Wait(r.Context(), last)
		require.ErrorIs(r, err, net.ErrClosed)
		_, err = a.Publish(r.Context(), service("late"))
		require.ErrorIs(r, err, net.ErrClosed)
		assert.NoError(r, last.Close())
	})
}

func TestLookups(t *testing.T) {
	simulate(t, func(r *rig) {
		h := r.net.NewHost()
		h.Attach("eth0", r.lan, "192.0.2.9/24", "fe80::9/64")
		r.publish(r.listen(h, mdns.Config{Host: "box.local"}), service("web"))
		time.Sleep(time.Minute)
		n, box := r.node("b"), dnssd.MustParseName("box.local")
		assert.Empty(r, n.Cached(box, dnssd.TypeA))

		addrs, err := n.LookupHost(r.Context(), "Box.local.")
		require.NoError(r, err)
		assert.Equal(r, "[192.0.2.9 fe80::9%eth0]", fmt.Sprint(addrs))
		time.Sleep(20 * time.Second)
		assert.Equal(r, "[Box.local. 100 A 192.0.2.9]", fmt.Sprint(n.Cached(box, dnssd.TypeA)))
		records, err := n.Lookup(r.Context(), box, dnssd.TypeTXT)
		require.NoError(r, err)
		assert.Empty(r, records, "denied")

		_, err = n.LookupHost(r.Context(), "web._demo._tcp.local")
		var notFound *net.DNSError
		require.ErrorAs(r, err, &notFound)
		_, err = n.LookupHost(r.Context(), "example.com")
		require.ErrorIs(r, err, dnssd.ErrInvalid)
		ctx, cancel := context.WithTimeout(r.Context(), 3*time.Second)
		defer cancel()
		_, err = n.LookupHost(ctx, "nobody")
		assert.ErrorIs(r, err, context.DeadlineExceeded)
	})
}

func TestReconfirm(t *testing.T) {
	simulate(t, func(r *rig) {
		h := r.host()
		r.publish(r.listen(h, mdns.Config{}), service("web"))
		n := r.node("b")
		after := r.browse(n, query)
		require.Len(r, after(10*time.Second), 1)
		h.SetCarrier("eth0", false)
		s := service("WEB")
		s.Domain = dnssd.MustParseName("local")
		n.Reconfirm(dnssd.Event{Link: "eth0", Service: s})
		assert.Equal(r, []string{"removed web eth0 [192.0.2.1]"}, after(10*time.Second))
	})
}

func TestMalformedInputIsCounted(t *testing.T) {
	simulate(t, func(r *rig) {
		n := r.node("a")
		after := r.browse(n, query)
		synctest.Wait()
		const (
			header = "\x00\x00\x84\x00\x00\x00\x00\x05\x00\x00\x00\x00"
			rest   = "\x80\x01\x00\x00\x00\x78\x00"
		)
		announcement := header +
			"\x01h\x05local\x00\x00\x01" + rest + "\x04\xc0\x00\x02\x07" + // h.local A
			"\xc0\x0c\x00\x2f" + rest + "\x0a\xc0\x0c\x00\x00\x00\x04\x00\x00\x00\x08" + // an NSEC with 2-byte fields
			"\x01w\x05_demo\x04_tcp\xc0\x0e\x00\x21" + rest + "\x08\x00\x00\x00\x00\x00\x50\xc0\x0c" +
			"\xc0\x39\x00\x10" + rest + "\x01\x00" +
			"\xc0\x3b\x00\x0c" + rest + "\x02\xc0\x39"
		for i, data := range []string{"short", announcement, announcement} {
			r.lan.Inject(medium.Packet{
				Src: netip.AddrPortFrom(netip.MustParseAddr("192.0.2.7"), uint16(5353+i/2)),
				Dst: netip.MustParseAddrPort("224.0.0.251:5353"), Data: []byte(data),
			})
		}
		assert.Equal(r, []string{"added w eth0 [192.0.2.7]"}, after(0))
		stats := n.Stats()
		assert.Equal(r, mdns.Stats{Received: 3, Malformed: 3, Ignored: 1, Links: 1, CacheRecords: 4, CacheBytes: stats.CacheBytes}, stats)
	})
}
