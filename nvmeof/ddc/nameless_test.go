package ddc_test

import (
	"context"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func TestCDCWithoutANameKeepsBothFabrics(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.serveStrictCDC(fabrics.DiscoveryNQN, cdcA+":8009", cdcB+":8009")
		f.advertiseCDC("a=" + cdcA)
		f.start(ddc.Config{Exports: volumes("v@a", "v@b")})
		pass(time.Second)
		f.advertiseCDC("b=" + cdcB)
		pass(time.Hour)
		assert.Equal(f, "v@a v@b", f.log(cdcA))
	})
}

// on returns the volume "v" on some links, and nothing for none.
func on(links ...string) []ddc.Export {
	if len(links) == 0 {
		return nil
	}
	exports := volumes("v")
	exports[0].Links = links
	return exports
}

func TestCDCWithoutANameKeepsAnExportThatMoves(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.serveStrictCDC(fabrics.DiscoveryNQN, cdcA+":8009", cdcB+":8009")
		f.advertiseCDC("a=" + cdcA)
		f.advertiseCDC("b=" + cdcB)
		d := f.start(ddc.Config{Exports: on("a", "b")})
		pass(time.Minute)
		places := [][]string{nil, {"a"}, {"b"}, {"a", "b"}}
		rng := rand.New(rand.NewPCG(1, 2))
		for range 50 {
			var links []string
			for range 1 + rng.IntN(3) { // pushes are under way for all but the first
				links = places[rng.IntN(len(places))]
				require.NoError(f, d.SetExports(on(links...)))
			}
			require.Equal(f, map[bool]string{true: "v"}[links != nil], f.log(cdcA), "on %q", links)
			require.Equal(f, "cdc@a registered, cdc@b registered", states(d))
		}
	})
}

func TestCDCsWithoutANameGetTheirOwnFabrics(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		for _, c := range []struct{ link, addr string }{{"a", cdcA}, {"b", cdcB}} {
			f.serveStrictCDC(fabrics.DiscoveryNQN, c.addr+":8009")
			f.advertiseCDC(c.link + "=" + c.addr)
		}
		d := f.start(ddc.Config{Exports: on("a")})
		pass(time.Minute)
		assert.Equal(f, []string{"v", ""}, []string{f.log(cdcA), f.log(cdcB)})
		require.NoError(f, d.SetExports(on("b")))
		assert.Equal(f, []string{"", "v"}, []string{f.log(cdcA), f.log(cdcB)})
		require.NoError(f, d.SetExports(masked("v")))
		assert.Equal(f, []string{"", ""}, []string{f.log(cdcA), f.log(cdcB)})
	})
}

func TestCDCWithoutANameIsKnownAtANewAddress(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		const next = "192.0.2.2"
		f.serveStrictCDC(fabrics.DiscoveryNQN, cdcA+":8009", next+":8009")
		old := f.advertiseCDC("a=" + cdcA)
		d := f.start(ddc.Config{Exports: volumes("v")})
		pass(time.Minute)
		require.NoError(f, old.Close())
		f.advertiseCDC("a=" + next)
		pass(time.Minute)
		require.NoError(f, d.Deregister(f.Context()))
		assert.Empty(f, f.log(next))
	})
}

func TestCDCWithoutANameLosesWhatCameByADeadLink(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.serveStrictCDC(fabrics.DiscoveryNQN, cdcA+":8009", cdcB+":8009")
		f.advertiseCDC("a=" + cdcA)
		d := f.start(ddc.Config{Exports: on("b")})
		pass(time.Minute)
		f.advertiseCDC("b=" + cdcB)
		require.Equal(f, "v", f.log(cdcA))
		f.tcp.SetDown(cdcB, true)
		pass(time.Hour)
		require.Equal(f, "v", f.log(cdcA))
		require.NoError(f, d.SetExports(masked("v")))
		assert.Empty(f, f.log(cdcA))
	})
}

// Each log has an entry that looks like a leftover, and that no removal clears.
func TestCDCsWithoutANameComeToRest(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		var commands atomic.Int32
		s, err := nvmetcp.NewServer(nvmetcp.ServerConfig{Role: fabrics.CDC,
			Register: func(context.Context, nvmetcp.Peer, nvmetcp.Registration) error {
				if commands.Add(1) > 100 {
					return nvmetcp.ErrDenied // ends a loop in which no time passes
				}
				return nil
			}})
		require.NoError(f, err)
		defer s.Close()
		require.NoError(f, s.SetEntries([]fabrics.Entry{volumes("v@a")[0].Entry, volumes("theirs")[0].Entry}))
		for _, l := range f.tcp.Listen(cdcA+":8009", cdcB+":8009") {
			go s.Serve(l) //nolint:errcheck // it ends at Close
		}
		f.advertiseCDC("a=" + cdcA)
		f.advertiseCDC("b=" + cdcB)
		d := f.start(ddc.Config{})
		for _, change := range []func() error{
			func() error { return d.SetExports(volumes("v@a", "v@b", "v")) },
			func() error { return d.SetExports(volumes("v@a", "v@b")) },
			func() error { return d.Deregister(f.Context()) },
			d.Register,
		} {
			require.NoError(f, change())
			pass(time.Minute)
			require.Less(f, commands.Swap(0), int32(20))
			pass(time.Hour)
			require.Zero(f, commands.Load())
		}
	})
}
