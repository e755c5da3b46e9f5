package ddc_test

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// leave has a DDC register exports and stop.
func (f *fabric) leave(exports []ddc.Export) {
	d := f.start(ddc.Config{Exports: exports})
	pass(2 * time.Second)
	require.Len(f, f.entries(cdcA, "host"), len(exports))
	require.NoError(f, d.Close())
}

func TestRestartClearsTheWrongFabric(t *testing.T) {
	bothWays(t, func(f *fabric) {
		f.startCDC(cdc.Config{}, "a="+cdcA)
		f.startCDC(cdc.Config{Controller: nvmeof.Controller{Instance: "cdc-b"}}, "b="+cdcB)
		f.leave(volumes("v"))
		f.start(ddc.Config{Exports: on("b")})
		pass(25 * time.Second)
		assert.Empty(f, f.log(cdcA))
		assert.Equal(f, "v", f.log(cdcB))
	})
}

func TestStaleEntryGoesWithItsExport(t *testing.T) {
	for _, next := range [][]ddc.Export{nil, masked("v")} {
		simulate(t, nvmeof.Push, func(f *fabric) {
			f.startCDC(cdc.Config{}, "a="+cdcA)
			f.leave(volumes("v"))
			d := f.start(ddc.Config{Exports: on("b")})
			assert.Equal(f, "v", f.log(cdcA))
			require.NoError(f, d.SetExports(next))
			assert.Empty(f, f.log(cdcA))
		})
	}
}

func TestStaleEntryGoesOnceTheCDCCanStoreThat(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		var failing atomic.Bool
		f.startCDC(cdc.Config{AllowRegister: func(context.Context, nvmetcp.Peer, nvmetcp.Registration) error {
			if failing.Load() {
				return errors.New("disk full")
			}
			return nil
		}}, "a="+cdcA)
		f.leave(volumes("v"))
		failing.Store(true)
		f.start(ddc.Config{Exports: masked("v")})
		pass(time.Minute)
		failing.Store(false)
		pass(5 * time.Second)
		assert.Empty(f, f.log(cdcA))
	})
}

func TestRestartWaitsForTheSecondLink(t *testing.T) {
	// Each delays the meeting on link "b".
	for name, meet := range map[string]func(*fabric){
		"discovered late": func(*fabric) { pass(19 * time.Second) },
		"no carrier": func(f *fabric) {
			f.setLinks("a "+ddcA, "b "+ddcB+" down")
			pass(9 * time.Minute)
			f.setLinks("a "+ddcA, "b "+ddcB)
			pass(19 * time.Second)
		},
		"discovered but not reached": func(f *fabric) {
			f.net.SetBlocked(cdcB, true)
			ad := f.advertiseCDC("b=" + cdcB)
			pass(5 * time.Minute)
			require.NoError(f, ad.Close())
			f.net.SetBlocked(cdcB, false)
		},
	} {
		simulate(t, nvmeof.Push, func(f *fabric) {
			f.startCDC(cdc.Config{}, "a="+cdcA, "none="+cdcB)
			f.leave(volumes("v"))
			f.start(ddc.Config{Exports: on("b")})
			meet(f)
			assert.Equal(f, "v", f.log(cdcA), name)
			f.advertiseCDC("b=" + cdcB)
			pass(time.Hour)
			assert.Equal(f, "v", f.log(cdcA), name)
		})
	}
}

func TestRestartGivesUpOnADeadLink(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.startCDC(cdc.Config{}, "a="+cdcA)
		f.leave(volumes("v"))
		f.setLinks("a "+ddcA, "b down")
		f.start(ddc.Config{Exports: on("b")})
		pass(10*time.Minute + 5*time.Second)
		assert.Empty(f, f.log(cdcA))
	})
}

func TestRestartWaitsForAnAddress(t *testing.T) {
	const old = "2001:db8::7"
	for _, test := range []struct {
		addr string // what the link has instead
		wait time.Duration
	}{{"fe80::7", 10 * time.Minute}, {"2001:db8::8", 20 * time.Second}} {
		simulate(t, nvmeof.Push, func(f *fabric) {
			f.startCDC(cdc.Config{}, "a="+cdcA)
			f.setLinks("a " + ddcA + " " + old)
			f.leave(wildcard("[::]:4420", "a"))
			f.setLinks("a " + ddcA + " " + test.addr)
			f.start(ddc.Config{Exports: wildcard("[::]:4420", "a")})
			pass(test.wait - time.Second)
			assert.Equal(f, old+" "+test.addr, f.addrs(cdcA))
			pass(6 * time.Second)
			assert.Equal(f, test.addr, f.addrs(cdcA))
		})
	}
}

func TestLogThatIsTooLongIsNotReadAgain(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		var reads atomic.Int32
		f.serveCDC(nvmetcp.ServerConfig{
			MaxEntries: 1 << 17,
			Register:   func(context.Context, nvmetcp.Peer, nvmetcp.Registration) error { return nil },
			Filter:     func(nvmetcp.Peer, nvmetcp.LogOptions) func(fabrics.Entry) bool { reads.Add(1); return nil },
		}, slices.Repeat([]fabrics.Entry{volumes("other")[0].Entry}, 1<<16)...)
		d := f.start(ddc.Config{Exports: volumes("v")})
		assert.Equal(f, "cdc@a registered", states(d))
		assert.Positive(f, reads.Swap(0))
		pass(time.Minute)
		assert.Zero(f, reads.Load())
	})
}

func TestDeregisterReportsStaleEntriesThatItCouldNotFind(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		var dropper atomic.Pointer[cdc.CDC]
		c := f.startCDC(cdc.Config{Filter: func(p nvmetcp.Peer) func(cdc.Listing) bool {
			if c := dropper.Load(); c != nil {
				c.Disconnect(p)
			}
			return nil
		}}, "a="+cdcA)
		d := f.start(ddc.Config{Exports: volumes("v")})
		pass(2 * time.Second)
		dropper.Store(c)
		assert.ErrorContains(f, d.Deregister(f.Context()), "earlier run")
		pass(0) // or the next call could meet a read that is being dropped
		dropper.Store(nil)
		assert.NoError(f, d.Deregister(f.Context()))
	})
}

func TestEntryThatTheCDCLacksShieldsNoOther(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.serveStrict(&strictCDC{nqn: prefix + "cdc", room: 2}, cdcA)
		f.advertiseCDC("a=" + cdcA)
		d := f.start(ddc.Config{Exports: volumes("v1", "v2")})
		assert.Equal(f, "v1 v2", f.log(cdcA))
		require.NoError(f, d.SetExports(volumes("v1", "v2", "v3")))
		assert.Equal(f, "v1 v2", f.log(cdcA))
		require.NoError(f, d.SetExports(append(volumes("v1"), masked("v2", "v3")...)))
		assert.Equal(f, "v1", f.log(cdcA))
	})
}
