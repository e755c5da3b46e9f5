package ddc_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func TestRestartWithATentativeAddress(t *testing.T) {
	bothWays(t, func(f *fabric) {
		const v6 = "2001:db8::7"
		f.startCDC(cdc.Config{}, "a="+cdcA)
		f.setLinks("a " + ddcA + " " + v6)
		f.leave(wildcard("[::]:4420", "a"))
		f.setLinks("a " + ddcA)
		d := f.start(ddc.Config{Exports: wildcard("[::]:4420", "a")})
		direct := make(chan string, 1)
		go func() {
			c, err := f.dial(ddcA, "host")
			if assert.NoError(f, err) {
				log, err := c.ReadLog(f.Context(), nvmetcp.LogOptions{})
				direct <- fmt.Sprint(len(log.Entries), err)
			}
		}()
		for range 4 {
			pass(time.Second)
			assert.Equal(f, v6, f.addrs(cdcA))
		}
		f.setLinks("a " + ddcA + " " + v6)
		pass(0)
		assert.Equal(f, "1 <nil>", <-direct)
		assert.Equal(f, v6, f.addrs(cdcA))
		assert.Equal(f, "cdc@a registered", states(d))
	})
}

func TestPeersWaitOnlyForAMissingAddress(t *testing.T) {
	for _, test := range []struct {
		exports []ddc.Export
		want    time.Duration
	}{
		{volumes("v@c"), 0},
		{wildcard("0.0.0.0:4420"), 0},
		{wildcard("[::]:4420", "a"), 0},
		{wildcard("[::]:4420"), 5 * time.Second},
		{wildcard("0.0.0.0:4420", "a", "c"), 5 * time.Second},
	} {
		simulate(t, nvmeof.NoRegistration, func(f *fabric) {
			f.setLinks("lo", "a 2001:db8::7 "+ddcA, "b fe80::7 "+ddcB, "c down")
			f.start(ddc.Config{Exports: test.exports})
			start := time.Now()
			f.log(ddcA)
			f.log(ddcA)
			assert.Equal(f, test.want, time.Since(start), test.exports)
		})
	}
}

func TestStartWithoutTheLinks(t *testing.T) {
	bothWays(t, func(f *fabric) {
		f.startCDC(cdc.Config{}, "a="+cdcA)
		start := func(exports []ddc.Export) (*ddc.DDC, error) {
			blind := watching{system.From(f.Context()), func(func([]netmon.Link)) (func(), error) { return nil, os.ErrPermission }}
			return ddc.Start(system.With(f.Context(), blind), f.config(ddc.Config{Exports: exports}))
		}
		_, err := start(volumes("v@a"))
		require.ErrorIs(f, err, os.ErrPermission)

		d, err := start(volumes("v"))
		require.NoError(f, err)
		defer d.Close()
		assert.ErrorIs(f, d.SetExports(volumes("v@a")), os.ErrPermission)
		assert.ErrorIs(f, d.SetExports(wildcard("0.0.0.0:4420")), os.ErrPermission)
		pass(time.Hour)
		assert.Equal(f, "v", f.log(ddcA))
		assert.Equal(f, "v", f.log(cdcA))
	})
}

func TestCDCIsReachedBeforeItsLinkIsKnown(t *testing.T) {
	bothWays(t, func(f *fabric) {
		f.startCDC(cdc.Config{}, "none="+cdcA)
		f.pretend()
		f.setLinks("a", "b "+ddcB)
		cdcs := []netip.AddrPort{netip.MustParseAddrPort(cdcA + ":8009")}
		d := f.start(ddc.Config{Exports: volumes("v@a", "v@b"), CDCs: cdcs})
		pass(2 * time.Second)
		f.setLinks("a "+ddcA, "b "+ddcB)
		assert.Equal(f, "v@a", f.log(cdcA))
		assert.Equal(f, cdcA+":8009@ registered", states(d))
	})
}

// serveCDC stands for a CDC on link "a".
func (f *fabric) serveCDC(cfg nvmetcp.ServerConfig, entries ...fabrics.Entry) {
	cfg.NQN, cfg.Role = prefix+"cdc", fabrics.CDC
	s, err := nvmetcp.NewServer(cfg)
	require.NoError(f, errors.Join(err, s.SetEntries(entries)))
	f.Cleanup(func() { s.Close() })
	go s.Serve(f.net.Listen(cdcA + ":8009")[0]) //nolint:errcheck // it ends at Close
	f.advertiseCDC("a=" + cdcA)
}

func TestStaleEntryThatIsExportedDuringAPushStays(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		tasks := make(chan nvmetcp.Task, 10)
		f.serveCDC(nvmetcp.ServerConfig{Register: func(_ context.Context, _ nvmetcp.Peer, r nvmetcp.Registration) error {
			tasks <- r.Task
			time.Sleep(time.Second)
			return nil
		}}, volumes("v2")[0].Entry)
		d := f.start(ddc.Config{Exports: volumes("v1")})
		<-tasks
		require.NoError(f, d.SetExports(volumes("v1", "v2")))
		pass(time.Minute)
		assert.Equal(f, nvmetcp.Register, <-tasks)
		assert.Empty(f, tasks)
	})
}
