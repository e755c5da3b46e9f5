package nvmeof_test

import (
	"context"
	"fmt"
	"iter"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/simnet"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A relayLab is the links "a" and "b", with real multicast DNS on them.
type relayLab struct {
	t     *testing.T
	net   *simnet.Network
	lans  map[string]*simnet.LAN
	hosts int
}

func newRelayLab(t *testing.T) *relayLab {
	n := simnet.New()
	return &relayLab{t: t, net: n, lans: map[string]*simnet.LAN{"a": n.NewLAN(), "b": n.NewLAN()}}
}

// node returns a new machine. The nth has 10.0.0.n on "a" and 10.0.1.n on "b".
func (l *relayLab) node(links ...string) (*mdns.Node, *simnet.Host) {
	h := l.net.NewHost()
	l.hosts++
	for _, link := range links {
		h.Attach(link, l.lans[link], fmt.Sprintf("10.0.%d.%d/24", link[0]-'a', l.hosts), fmt.Sprintf("fe80::%d/64", l.hosts))
	}
	node, err := mdns.Listen(h.Context(l.t.Context()), mdns.Config{Host: fmt.Sprint("host", l.hosts)})
	require.NoError(l.t, err)
	l.t.Cleanup(func() { node.Close() })
	return node, h
}

// relay starts a relay on a new machine, and returns the function that stops it.
func (l *relayLab) relay(from, to string) (stop func()) {
	node, _ := l.node(from, to)
	ctx, cancel := context.WithCancel(l.t.Context())
	var wg sync.WaitGroup
	wg.Go(func() {
		events := nvmeof.Discover(ctx, node, nvmeof.Query{Links: []string{from}})
		assert.NoError(l.t, nvmeof.Relay(ctx, events, node, nvmeof.RelayConfig{Links: []string{to}}))
	})
	stop = func() { cancel(); wg.Wait() }
	l.t.Cleanup(stop)
	return stop
}

// watch returns a function that lets time pass and tells what a host on link sees.
func (l *relayLab) watch(link string) func(time.Duration) []string {
	node, _ := l.node(link)
	return relayState(nvmeof.Discover(l.t.Context(), node, nvmeof.Query{}))
}

// relayState follows events. Its function also gives the errors since the last call.
func relayState(events iter.Seq2[nvmeof.Event, error]) func(time.Duration) []string {
	var mu sync.Mutex
	var errs []string
	state := make(map[nvmeof.ID]string)
	go func() {
		for ev, err := range events {
			mu.Lock()
			if c := ev.Controller; err != nil {
				errs = append(errs, err.Error())
			} else if state[ev.ID()] = fmt.Sprint(c.Instance, " ", c.Role, " ", c.AddrPorts()); ev.Kind == dnssd.Removed {
				delete(state, ev.ID())
			}
			mu.Unlock()
		}
	}()
	return func(d time.Duration) (lines []string) {
		time.Sleep(d)
		synctest.Wait()
		mu.Lock()
		defer mu.Unlock()
		for _, line := range state {
			lines = append(lines, line)
		}
		slices.Sort(lines)
		lines, errs = append(lines, errs...), nil
		return lines
	}
}

func (l *relayLab) controller(link string, c nvmeof.Controller) *simnet.Host {
	node, h := l.node(link)
	s, err := c.Service()
	require.NoError(l.t, err)
	_, err = node.Publish(l.t.Context(), s)
	require.NoError(l.t, err)
	return h
}

func TestRelaysThatFaceEachOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newRelayLab(t)
		cdc := l.controller("a", nvmeof.Controller{Instance: "cdc", Role: fabrics.CDC, Port: 8009})
		l.controller("b", nvmeof.Controller{Instance: "ddc", Port: 8010})
		onA, onB := l.watch("a"), l.watch("b")
		l.relay("a", "b")
		stop := l.relay("b", "a")

		const ddcOnA, ddcOnB = "ddc ddc [10.0.1.2:8010]", "ddc ddc [10.0.1.2:8010 [fe80::2%b]:8010]"
		assert.Equal(t, []string{"cdc cdc [10.0.0.1:8009]", ddcOnB}, onB(5*time.Second))
		assert.Equal(t, []string{"cdc cdc [10.0.0.1:8009 [fe80::1%a]:8009]", ddcOnA}, onA(10*time.Minute))

		cdc.SetAddrs("a", "10.0.0.99/24")
		assert.Equal(t, []string{"cdc cdc [10.0.0.99:8009]", ddcOnB}, onB(3*time.Minute))

		cdc.SetCarrier("a", false) // it dies without a goodbye
		assert.Equal(t, []string{ddcOnB}, onB(125*time.Second))
		assert.Equal(t, []string{ddcOnA}, onA(0))

		stop()
		assert.Empty(t, onA(2*time.Second))
	})
}

func TestRelaysSideBySide(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newRelayLab(t)
		l.controller("a", nvmeof.Controller{Instance: "cdc", Role: fabrics.CDC, Port: 8009})
		onB, stop := l.watch("b"), l.relay("a", "b")
		time.Sleep(time.Minute)
		l.relay("a", "b")
		want := []string{"cdc cdc [10.0.0.1:8009]"}
		assert.Equal(t, want, onB(time.Minute))
		stop()
		assert.Equal(t, want, onB(3*time.Second))
	})
}

func TestRelayAddresses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newRelayLab(t)
		node, _ := l.node("b")
		onB := l.watch("b")
		event := func(link, instance string, addrs ...string) nvmeof.Event {
			c := nvmeof.Controller{Instance: instance, Port: 1, NQN: "target-1"}
			for _, a := range addrs {
				c.Addrs = append(c.Addrs, netip.MustParseAddr(a))
			}
			return nvmeof.Event{Kind: dnssd.Added, Link: link, Controller: c}
		}
		var log strings.Builder
		err := nvmeof.Relay(t.Context(), func(yield func(nvmeof.Event, error) bool) {
			yield(event("a", "mixed", "192.0.2.1", "169.254.0.1", "127.0.0.1", "::1", "fe80::1%a", "fe80::2", "fe80::3%b"), nil)
			yield(event("a", "near", "fe80::1%a"), nil)
			yield(event("a", "bad\x1b", "192.0.2.2"), nil)
			yield(event("a", "twin", "192.0.2.3"), nil)
			yield(event("c", "twin", "192.0.2.4"), nil)
			yield(nvmeof.Event{}, assert.AnError)
			twins := []string{"twin (2) ddc [192.0.2.4:1]", "twin ddc [192.0.2.3:1]"}
			assert.Equal(t, append([]string{"mixed ddc [192.0.2.1:1 [fe80::3%b]:1]"}, twins...), onB(5*time.Second))
			yield(event("a", "mixed", "169.254.0.1"), nil)
			assert.Equal(t, twins, onB(5*time.Second))
			yield(nvmeof.Event{}, net.ErrClosed)
		}, node, nvmeof.RelayConfig{Links: []string{"b"}, Logger: slog.New(slog.NewTextHandler(&log, nil))})
		assert.ErrorIs(t, err, net.ErrClosed)
		assert.Empty(t, onB(2*time.Second))
		assert.Equal(t, 3, strings.Count(log.String(), `msg="not relayed"`), log.String())
	})
}
