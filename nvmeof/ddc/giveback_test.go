package ddc_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmeoftest"
)

// A takeover is an array whose surviving controller has its partner's path and address.
type takeover struct {
	*fabric
	partner  string // its address
	anyAddr  bool   // the controllers listen at every address, and not only their own
	other    *nvmeoftest.Machine
	boot     func()
	survivor *ddc.DDC
}

// everyTakeover runs a test during which neither path may leave the CDC's record. The CDC
// dials the lower address first, so the partner's is on either side of the survivor's.
func everyTakeover(t *testing.T, test func(*takeover)) {
	for _, addr := range []string{"192.0.2.6", partner} {
		for _, anyAddr := range []bool{false, true} {
			t.Run(fmt.Sprint(addr, " at any address ", anyAddr), func(t *testing.T) {
				bothWays(t, func(f *fabric) {
					c := f.startCDC(cdc.Config{}, "a="+cdcA)
					o := &takeover{fabric: f, partner: addr, anyAddr: anyAddr, other: f.net.AddMachine("partner", "a="+addr)}
					o.survivor = o.startOn(f.machine, ddcA)
					failed := o.startOn(o.other, addr)
					pass(time.Minute)
					go func() {
						for ev, err := range c.Watch(f.Context()) {
							if err == nil {
								assert.Len(f, ev.Record.Entries, 2)
							}
						}
					}()
					o.boot = o.other.Crash()
					require.NoError(f, failed.Close())
					require.NoError(f, o.survivor.SetExports(paths(ddcA, addr)))
					f.setLinks("a " + ddcA + " " + addr)
					pass(5 * time.Minute)
					require.Equal(f, "v v", f.log(cdcA))
					test(o)
				})
			})
		}
	}
}

func (o *takeover) startOn(m *nvmeoftest.Machine, addr string) *ddc.DDC {
	cfg := ddc.Config{
		Controller: nvmeof.Controller{Instance: addr, NQN: arrayNQN},
		Advertise:  nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{m}, Browsers: []dnssd.Browser{m}, Registration: o.registration},
		Exports:    paths(addr),
	}
	if !o.anyAddr {
		l, err := m.Listen(addr + ":8009")
		require.NoError(o, err)
		cfg.Listeners = append(cfg.Listeners, l)
	}
	d, err := ddc.Start(m.Context(o.T.Context()), cfg)
	require.NoError(o, err)
	o.Cleanup(func() { assert.NoError(o, d.Close()) })
	return d
}

func (o *takeover) giveBack() {
	o.setLinks("a " + ddcA)
	o.boot()
	back := o.startOn(o.other, o.partner)
	pass(2 * time.Second)
	require.Equal(o, "cdc@a registered", states(back))
	require.NoError(o, o.survivor.SetExports(paths(ddcA)))
	pass(time.Second)
}

func TestAddressThatWasGivenBackIsThePartners(t *testing.T) {
	everyTakeover(t, func(o *takeover) {
		o.giveBack()
		assert.Equal(o, "cdc@a registered", states(o.survivor))
		require.NoError(o, o.survivor.Close())
		pass(5 * time.Minute)
		assert.Equal(o, "v v(NCC)", o.log(cdcA))
	})
}

func TestPartnerReturnsWhileTheSurvivorIsDown(t *testing.T) {
	everyTakeover(t, func(o *takeover) {
		if o.anyAddr && o.registration == nvmeof.Pull {
			o.Skip("the CDC takes the two for one controller, as the package comment says")
		}
		o.machine.Crash()
		require.NoError(o, o.survivor.Close())
		pass(time.Minute)
		o.boot()
		o.startOn(o.other, o.partner)
		pass(time.Minute)
		assert.Equal(o, "v v(NCC)", o.log(cdcA))
	})
}
