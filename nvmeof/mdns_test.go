package nvmeof_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/simnet"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
)

// These tests hold the rules over real multicast DNS, on a simulated network.

// plug returns a node that is machine number n on each LAN, as eth0, eth1...
func plug(t *testing.T, net *simnet.Network, n int, lans ...*simnet.LAN) (*mdns.Node, *simnet.Host) {
	h := net.NewHost()
	for i, lan := range lans {
		h.Attach(fmt.Sprint("eth", i), lan, fmt.Sprintf("10.0.%d.%d/24", i, n))
	}
	node, err := mdns.Listen(h.Context(t.Context()), mdns.Config{})
	require.NoError(t, err)
	t.Cleanup(func() { node.Close() })
	return node, h
}

// events returns what a host sees within some time, sorted.
func events(t *testing.T, host *mdns.Node, d time.Duration) (lines []string) {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	defer cancel()
	for ev, err := range nvmeof.Discover(ctx, host, nvmeof.Query{}) {
		require.NoError(t, err)
		lines = append(lines, fmt.Sprint(ev.Kind, " ", ev.Controller.Role, " ", ev.Link, " ", ev.Controller.Addrs))
	}
	slices.Sort(lines)
	return lines
}

func TestControllersProbeBeforeTheyAnswer(t *testing.T) {
	for _, c := range []nvmeof.Controller{theDDC, theCDC} {
		synctest.Test(t, func(t *testing.T) {
			net := simnet.New()
			lan := net.NewLAN()
			host, _ := plug(t, net, 9, lan)
			first, _ := plug(t, net, 1, lan)
			advertise(t, c, nvmeof.AdvertiseConfig{}, first)
			assert.Empty(t, events(t, host, 749*time.Millisecond))
			assert.Len(t, events(t, host, 300*time.Millisecond), 1)

			second, _ := plug(t, net, 2, lan)
			won, err := advertise(t, c, nvmeof.AdvertiseConfig{}, second).Wait(t.Context())
			require.NoError(t, err)
			assert.Equal(t, c.Instance+" (2)", won.Instance)
			assert.Len(t, events(t, host, time.Minute), 2)
		})
	}
}

func TestDDCStopsAdvertisingOverMulticast(t *testing.T) {
	for _, reg := range []nvmeof.RegistrationMode{nvmeof.Push, nvmeof.Pull} {
		synctest.Test(t, func(t *testing.T) {
			net := simnet.New()
			a, b := net.NewLAN(), net.NewLAN()
			host, _ := plug(t, net, 9, a, b)
			cdcNode, _ := plug(t, net, 1, a)
			cdc := advertise(t, theCDC, nvmeof.AdvertiseConfig{}, cdcNode)
			take := record(t, cdc)
			pass(time.Minute)

			// The DDC is never listed on the CDC's link, not even after a link transition.
			ddcNode, machine := plug(t, net, 7, a, b)
			advertise(t, theDDC, nvmeof.AdvertiseConfig{Registration: reg}, ddcNode)
			apart := []string{"added cdc eth0 [10.0.0.1]", "added ddc eth1 [10.0.1.7]"}
			assert.Equal(t, apart, events(t, host, time.Minute))
			if reg == nvmeof.Pull {
				assert.Equal(t, []string{"added ddc ddc@eth0"}, take())
			}
			machine.SetCarrier("eth0", false)
			pass(time.Minute)
			machine.SetCarrier("eth0", true)
			assert.Equal(t, apart, events(t, host, time.Minute))

			require.NoError(t, cdc.Close())
			pass(3 * time.Second)
			assert.Equal(t, []string{"added ddc eth0 [10.0.0.7]", "added ddc eth1 [10.0.1.7]"}, events(t, host, time.Second))
		})
	}
}

func TestCDCsThatClashAlertOfEachOtherOnly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		net := simnet.New()
		lan := net.NewLAN()
		var takes []func() []string
		for n := range 2 {
			node, _ := plug(t, net, n+1, lan, lan) // two ports on one LAN
			takes = append(takes, record(t, advertise(t, theCDC, nvmeof.AdvertiseConfig{}, node)))
			pass(time.Minute)
		}
		assert.ElementsMatch(t, []string{"added cdc cdc (2)@eth0", "added cdc cdc (2)@eth1"}, takes[0]())
		assert.ElementsMatch(t, []string{"added cdc cdc@eth0", "added cdc cdc@eth1"}, takes[1]())
	})
}
