package nvmeof_test

import (
	"context"
	"net"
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
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/testnet"
)

func TestSuccessorTakesAnAbandonedName(t *testing.T) {
	for _, label := range []string{"first", "second"} { // the successor's host
		synctest.Test(t, func(t *testing.T) {
			sim := simnet.New()
			lan := sim.NewLAN()
			host, _ := plug(t, sim, 9, lan)
			firstNode, _ := plug(t, sim, 1, lan)
			secondNode, _ := plug(t, sim, 2, lan)
			ddcNode, _ := plug(t, sim, 7, lan)
			c := theCDC
			c.Host = dnssd.MustParseName("first")
			first := advertise(t, c, nvmeof.AdvertiseConfig{}, firstNode)
			pass(time.Minute)
			take := record(t, advertise(t, theDDC, nvmeof.AdvertiseConfig{Registration: nvmeof.Push}, ddcNode))
			seen := make(chan []string)
			go func() { seen <- events(t, host, 10*time.Minute) }()
			pass(time.Minute)
			assert.Equal(t, []string{"added cdc cdc@eth0"}, take())

			require.NoError(t, first.Abandon())
			require.NoError(t, firstNode.Close())
			pass(5 * time.Second)
			assert.Empty(t, take())
			c.Host = dnssd.MustParseName(label)
			start := time.Now()
			won, err := advertise(t, c, nvmeof.AdvertiseConfig{}, secondNode).Wait(t.Context())
			require.NoError(t, err)
			assert.Equal(t, "cdc", won.Instance)
			assert.LessOrEqual(t, time.Since(start), time.Second)

			pass(2 * time.Second)
			assert.Equal(t, []string{"added cdc eth0 [10.0.0.2]"}, events(t, ddcNode, time.Millisecond))
			assert.Equal(t, []string{"added cdc eth0 [10.0.0.2]"}, events(t, host, time.Millisecond))
			lines := append(<-seen, take()...)
			require.NotEmpty(t, lines)
			for _, line := range lines {
				assert.Regexp(t, `^(added cdc eth0 \[10.0.0.1]|updated cdc)`, line)
			}
		})
	}
}

func TestHoldDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := testnet.New()
		d := advertise(t, theDDC, nvmeof.AdvertiseConfig{Registration: nvmeof.Push, HoldDown: time.Minute}, n.At("a=192.0.2.1", "b=198.51.100.1"))
		pass(time.Minute - 1)
		assert.Empty(t, n.Listed("b"))
		assert.ErrorContains(t, d.Health(), "waiting for a CDC")
		c := advertise(t, theCDC, nvmeof.AdvertiseConfig{}, n.At("a=192.0.2.2"))
		pass(0)
		assert.NoError(t, d.Health())
		pass(1)
		assert.Equal(t, []string{"ddc"}, n.Listed("b"))

		for range 2 { // A return starts the time anew.
			require.NoError(t, c.Close())
			pass(time.Minute - 1)
			assert.Empty(t, n.Listed("a"))
			assert.Equal(t, []string{"ddc"}, n.Listed("b"))
			assert.EqualError(t, d.Health(), `not advertised on "a": waiting for a CDC`)
			c = advertise(t, theCDC, nvmeof.AdvertiseConfig{}, n.At("a=192.0.2.2"))
			pass(0)
			assert.NoError(t, d.Health())
		}
		require.NoError(t, c.Close())
		pass(time.Minute)
		assert.Equal(t, []string{"ddc"}, n.Listed("a"))
		assert.NoError(t, d.Health())
	})
}

func TestYieldInDNS(t *testing.T) {
	for link, onA := range map[string]string{"": "ddc", "a": "cdc"} { // where the CDC is
		synctest.Test(t, func(t *testing.T) {
			n := testnet.New()
			cfg := nvmeof.AdvertiseConfig{Registration: nvmeof.Push, YieldInDNS: true, HoldDown: time.Minute}
			d := advertise(t, theDDC, cfg, n.At("a=192.0.2.1", "b=198.51.100.1"), n.At("192.0.2.1").DNS())
			pass(time.Minute)
			assert.Equal(t, []string{"ddc"}, n.Listed(""))
			c := advertise(t, theCDC, nvmeof.AdvertiseConfig{}, on(n, link, "192.0.2.2"))
			pass(0)
			assert.NotContains(t, n.Listed(""), "ddc")
			assert.Equal(t, []string{onA}, n.Listed("a"))
			assert.Equal(t, []string{"ddc"}, n.Listed("b"))
			assert.NoError(t, d.Health())

			require.NoError(t, c.Close())
			pass(time.Minute - 1)
			assert.Empty(t, n.Listed(""))
			assert.ErrorContains(t, d.Health(), "in DNS")
			pass(1)
			assert.Equal(t, []string{"ddc"}, n.Listed(""))
		})
	}
}

func TestNotAdvertisedOnADeadLink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim := simnet.New()
		node, machine := plug(t, sim, 1, sim.NewLAN())
		a := advertise(t, theCDC, nvmeof.AdvertiseConfig{}, node)
		p, err := node.Publish(t.Context(), dnssd.Service{Instance: "web", Type: dnssd.Type{Name: "http"}, Port: 80})
		require.NoError(t, err)
		assert.ErrorContains(t, a.Health(), "probing")
		pass(2 * time.Second)
		assert.NoError(t, a.Health())

		machine.SetCarrier("eth0", false)
		pass(time.Second)
		assert.ErrorContains(t, a.Health(), "links is up")
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		time.AfterFunc(2*time.Minute, func() { machine.SetCarrier("eth0", true) })
		start := time.Now()
		_, err = a.Wait(ctx)
		assert.ErrorContains(t, err, "links is up")
		_, err = dnssd.Wait(t.Context(), p)
		assert.NoError(t, err)
		assert.Greater(t, time.Since(start), 2*time.Minute)
		_, err = a.Wait(t.Context())
		assert.NoError(t, err)

		require.NoError(t, node.Close())
		pass(0)
		assert.ErrorIs(t, a.Health(), net.ErrClosed)
	})
}

func TestHealthTellsOfFailures(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, sim := testnet.New(), simnet.New()
		server := &flaky{Publisher: n.At("192.0.2.1").DNS()}
		browser, _ := plug(t, sim, 1, sim.NewLAN())
		a := advertise(t, theCDC, nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{server}, Browsers: []dnssd.Browser{browser}})
		pass(0)
		server.down.Store(true)
		moved := theCDC
		moved.Port++
		assert.ErrorIs(t, a.Update(t.Context(), moved), errDown)
		pass(time.Minute)
		assert.ErrorIs(t, a.Health(), errDown)
		server.down.Store(false)
		pass(time.Second)
		assert.NoError(t, a.Health())

		require.NoError(t, browser.Close())
		pass(0)
		assert.ErrorContains(t, a.Health(), "no longer looking")
		require.NoError(t, a.Withdraw())
		assert.Empty(t, n.Listed(""))
		assert.ErrorContains(t, a.Health(), "withdrawn")
	})
}

func TestSetLinks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim := simnet.New()
		a, b, c := sim.NewLAN(), sim.NewLAN(), sim.NewLAN()
		host, _ := plug(t, sim, 9, a, b, c)
		cdcNode, _ := plug(t, sim, 1, a, b)
		ddcNode, _ := plug(t, sim, 7, a, b, c)
		advertise(t, theCDC, nvmeof.AdvertiseConfig{}, cdcNode)
		cdcs := []string{"added cdc eth0 [10.0.0.1]", "added cdc eth1 [10.0.1.1]"}
		withDDC := append(cdcs[:2:2], "added ddc eth2 [10.0.2.7]")
		pass(time.Minute)
		d := advertise(t, theDDC, nvmeof.AdvertiseConfig{Registration: nvmeof.Push, Links: []string{"eth0"}}, ddcNode)
		take := record(t, d)
		for _, step := range []struct{ links, peers, listed []string }{
			{[]string{"eth0"}, []string{"added cdc cdc@eth0"}, cdcs},
			{[]string{"eth0", "eth1", "eth2"}, []string{"added cdc cdc@eth1"}, withDDC},
			{[]string{"eth1"}, []string{"removed cdc cdc@eth0"}, cdcs},
			{nil, []string{"added cdc cdc@eth0"}, withDDC},
		} {
			require.NoError(t, d.SetLinks(t.Context(), step.links))
			assert.ErrorIs(t, d.SetLinks(t.Context(), []string{"nonesuch"}), mdns.ErrUnknownLink)
			assert.ErrorIs(t, d.SetLinks(t.Context(), []string{""}), fabrics.ErrInvalid)
			assert.Equal(t, step.links, d.Links())
			assert.Subset(t, append(withDDC, "removed ddc eth2 [10.0.2.7]"), events(t, host, time.Minute), "never listed beside a CDC")
			assert.Equal(t, step.listed, events(t, host, time.Second))
			assert.Equal(t, step.peers, take())
			assert.NoError(t, d.Health())
		}

		assert.ErrorIs(t, ddcNode.SetLinks([]string{"nonesuch"}), mdns.ErrUnknownLink)
		require.NoError(t, ddcNode.SetLinks([]string{"eth0"}))
		pass(2 * time.Second)
		assert.Equal(t, cdcs, events(t, host, time.Second), "the node says goodbye")
		assert.Equal(t, []string{"removed cdc cdc@eth1"}, take())
		require.NoError(t, ddcNode.SetLinks(nil))
		assert.Equal(t, withDDC, events(t, host, time.Minute))
	})
}
