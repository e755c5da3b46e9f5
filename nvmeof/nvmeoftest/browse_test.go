package nvmeoftest_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmeoftest"
)

type node interface {
	dnssd.Browser
	dnssd.Publisher
	dnssd.Reconfirmer
}

var service = dnssd.Service{Instance: "x", Type: dnssd.Type{Name: "nvme-disc"}, Port: 8009, Links: []string{"a"}, Host: dnssd.MustParseName("box")}

// A scene is a service of the array, and a browse on the server.
type scene struct {
	*lab
	open        func(*nvmeoftest.Machine) node
	browser     node
	publication dnssd.Publication

	mu    sync.Mutex
	found map[dnssd.ID]dnssd.Event
}

// bothWays runs a test with the machines' own browsers and publishers, and again with
// real multicast DNS, which they must agree with.
func bothWays(t *testing.T, name string, test func(*scene)) {
	for _, way := range []string{"kit", "mdns"} {
		simulate(t, name+"/"+way, func(l *lab) {
			s := &scene{lab: l, found: make(map[dnssd.ID]dnssd.Event), open: func(m *nvmeoftest.Machine) node {
				if way == "kit" {
					return m
				}
				n, err := mdns.Listen(m.Context(l.Context()), mdns.Config{})
				require.NoError(l, err)
				l.Cleanup(func() { n.Close() })
				return n
			}}
			s.browser, s.publication = s.open(l.server), s.publish(s.open(l.array), service)
			go s.follow(s.browser)
			s.expect(5*time.Second, there)
			test(s)
		})
	}
}

const there = "x at box.local. [192.0.2.7 fe80::7%a]"

func (s *scene) publish(p dnssd.Publisher, service dnssd.Service) dnssd.Publication {
	publication, err := p.Publish(s.Context(), service)
	require.NoError(s, err)
	return publication
}

func (s *scene) follow(b dnssd.Browser) {
	for ev, err := range b.Browse(s.Context(), dnssd.Query{Types: []dnssd.Type{service.Type}}) {
		s.mu.Lock()
		if s.found[ev.ID()] = ev; ev.Kind == dnssd.Removed || err != nil {
			delete(s.found, ev.ID())
		}
		s.mu.Unlock()
	}
}

func (s *scene) events() []dnssd.Event {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Values(s.found), func(a, b dnssd.Event) int { return strings.Compare(a.Service.Instance, b.Service.Instance) })
}

func (s *scene) expect(after time.Duration, want ...string) {
	s.Helper()
	pass(after)
	var got []string
	for _, ev := range s.events() {
		got = append(got, fmt.Sprint(ev.Service.Instance, " at ", ev.Service.Host, " ", ev.Service.Addrs))
	}
	assert.Equal(s, want, got)
}

func TestBrowserInAnOutage(t *testing.T) {
	for name, fail := range outages {
		bothWays(t, name, func(s *scene) {
			mend := fail(s.lab)
			if name == "our carrier" {
				s.expect(0)
			} else {
				s.expect(110*time.Second, there)
				s.expect(11 * time.Second)
			}
			mend()
			s.expect(5*time.Minute, there)
		})
	}
}

func TestBrowserAgreesWithMulticastDNS(t *testing.T) {
	bothWays(t, "goodbye", func(s *scene) {
		require.NoError(s, s.publication.Close())
		s.expect(2 * time.Second)
	})
	bothWays(t, "lost goodbye", func(s *scene) {
		heal := s.Partition("a", s.array)
		require.NoError(s, s.publication.Close())
		pass(10 * time.Second)
		heal()
		s.expect(time.Minute, there)
		s.expect(time.Minute)
	})
	bothWays(t, "abandoned and taken over", func(s *scene) {
		require.NoError(s, s.publication.(dnssd.Abandoner).Abandon())
		s.expect(time.Minute, there)
		s.publish(s.open(s.AddMachine("partner", "a=192.0.2.8", "a=fe80::8")), service)
		s.expect(time.Hour, "x at box.local. [192.0.2.8 fe80::8%a]")
	})
	bothWays(t, "reconfirmed", func(s *scene) {
		s.browser.Reconfirm(s.events()[0])
		s.expect(20*time.Second, there)
		s.Partition("a", s.array)
		s.browser.Reconfirm(s.events()[0])
		s.expect(9*time.Second, there)
		s.expect(2 * time.Second)
	})
	bothWays(t, "renumbered", func(s *scene) {
		s.array.SetAddrs("a=192.0.2.8", "a=fe80::7")
		s.expect(5*time.Second, "x at box.local. [192.0.2.8 fe80::7%a]")
	})
	bothWays(t, "name taken", func(s *scene) {
		other := service
		other.Host = dnssd.MustParseName("other")
		won, err := dnssd.Wait(s.Context(), s.publish(s.open(s.AddMachine("rival", "a=192.0.2.8")), other))
		require.NoError(s, err)
		assert.Equal(s, "x (2)", won.Instance)
		s.expect(5*time.Second, there, "x (2) at other.local. [192.0.2.8]")
	})
}

func TestNamesClashWhenAPartitionHeals(t *testing.T) {
	simulate(t, "", func(l *lab) {
		s := &scene{lab: l, found: make(map[dnssd.ID]dnssd.Event)}
		go s.follow(l.server)
		heal := l.Partition("a", l.array)
		s.publish(l.array, service)
		s.publish(l.server, service)
		s.expect(0, "x at box.local. [192.0.2.9 fe80::9%a]")
		heal()
		s.expect(0, there, "x (2) at box.local. [192.0.2.9 fe80::9%a]")
	})
}

func TestMachineThatComesBackFindsItsNameTaken(t *testing.T) {
	simulate(t, "", func(l *lab) {
		s := &scene{lab: l, found: make(map[dnssd.ID]dnssd.Event)}
		go s.follow(l.server)
		s.publish(l.array, service)
		mend := unplug(l.array)
		s.publish(l.server, service)
		mend()
		s.expect(time.Hour, "x at box.local. [192.0.2.9 fe80::9%a]", "x (2) at box.local. [192.0.2.7 fe80::7%a]")
		assert.Len(l, l.array.Services("a"), 2)
	})
}

func TestDNSKeepsWhatIsAbandoned(t *testing.T) {
	simulate(t, "", func(l *lab) {
		s := &scene{lab: l, found: make(map[dnssd.ID]dnssd.Event)}
		require.NoError(l, s.publish(l.array.DNS(), service).(dnssd.Abandoner).Abandon())
		go s.follow(l.AddMachine("later").DNS())
		s.expect(time.Hour, "x at box.example.org. [192.0.2.7]")
		assert.Empty(l, l.server.Services("a"))

		successor := s.publish(l.server.DNS(), service)
		s.expect(0, "x at box.example.org. [192.0.2.9]")
		require.NoError(l, successor.Close())
		l.AddRouter("a") // Any change makes every publication be discovered again.
		s.expect(0)
	})
}
