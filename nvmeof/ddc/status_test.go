package ddc_test

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/netip"
	"strings"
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

// masked returns volumes for the host "h1" alone.
func masked(names ...string) []ddc.Export {
	exports := volumes(names...)
	for i := range exports {
		exports[i].AnyHost, exports[i].Hosts = false, []fabrics.NQN{prefix + "h1"}
	}
	return exports
}

// errorsOf starts a reader of d, and returns the errors that it gets.
func (f *fabric) errorsOf(d *ddc.DDC) <-chan error {
	errs := make(chan error, 10)
	go func() {
		for ev, err := range d.Watch(f.Context()) {
			if err != nil {
				assert.Zero(f, ev)
				errs <- err
			}
		}
	}()
	pass(0)
	return errs
}

func TestPendingUntilPushed(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		s, err := nvmetcp.NewServer(nvmetcp.ServerConfig{NQN: prefix + "cdc", Role: fabrics.CDC,
			Register: func(context.Context, nvmetcp.Peer, nvmetcp.Registration) error {
				time.Sleep(time.Second)
				return nil
			}})
		require.NoError(f, err)
		defer s.Close()
		go s.Serve(f.net.Listen(cdcA + ":8009")[0]) //nolint:errcheck // it ends at Close
		f.advertiseCDC("a=" + cdcA)
		d := f.start(ddc.Config{Exports: volumes("v1")})
		assert.Equal(f, "cdc@a pending", states(d))
		pass(time.Second)

		events := make(chan string, 10)
		go func() {
			for ev, err := range d.Watch(f.Context()) {
				assert.NoError(f, err)
				events <- ev.Kind.String() + " " + describe(ev.Status)
			}
		}()
		assert.Equal(f, "added cdc@a registered", <-events)
		require.NoError(f, d.SetExports(volumes("v1")))
		assert.Equal(f, "cdc@a registered", describe(d.CDCs()...), "that is no change")
		require.NoError(f, d.SetExports(volumes("v1", "v2")))
		assert.Equal(f, "cdc@a registered pending", describe(d.CDCs()...))
		assert.Equal(f, "updated cdc@a registered pending", <-events)
		assert.Equal(f, "updated cdc@a registered", <-events)

		clear(d.CDCs()[0].CDC.Addrs)
		assert.Equal(f, cdcA, d.CDCs()[0].CDC.Addrs[0].String(), "it is a copy")
	})
}

func TestPendingUntilPulled(t *testing.T) {
	simulate(t, nvmeof.Pull, func(f *fabric) {
		s, err := nvmetcp.NewServer(nvmetcp.ServerConfig{NQN: prefix + "cdc", Role: fabrics.CDC,
			Kickstart: func(context.Context, nvmetcp.Peer, nvmetcp.KickstartRequest) error { return nil }})
		require.NoError(f, err)
		defer s.Close()
		go s.Serve(f.net.Listen(cdcA + ":8009")[0]) //nolint:errcheck // it ends at Close
		f.advertiseCDC("a=" + cdcA)
		d := f.start(ddc.Config{Exports: volumes("v1")})
		puller, err := f.dial(ddcA, "cdc")
		require.NoError(f, err)
		for _, before := range []string{"cdc@a pending", "cdc@a registered pending"} {
			assert.Equal(f, before, states(d))
			_, err = puller.ReadLog(f.Context(), nvmetcp.LogOptions{})
			require.NoError(f, err)
			assert.Equal(f, "cdc@a registered", states(d))
			require.NoError(f, d.SetExports(volumes("v2")))
		}
	})
}

func TestStatusSurvivesJSON(t *testing.T) {
	b, err := json.Marshal(ddc.Status{Link: "a", Pending: true, Err: nvmetcp.ErrDenied})
	require.NoError(t, err)
	var got ddc.Status
	require.NoError(t, json.Unmarshal(b, &got))
	assert.Equal(t, ddc.Status{Link: "a", Pending: true}, got)
}

func TestMissingLinkIsReported(t *testing.T) {
	simulate(t, nvmeof.NoRegistration, func(f *fabric) {
		var log strings.Builder
		d := f.start(ddc.Config{Exports: volumes("v@a", "v@c"), Logger: slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelWarn}))})
		pass(time.Minute)
		errs := f.errorsOf(d)
		require.NoError(f, d.SetExports(volumes("v@c", "w@c")))
		pass(0)
		require.Len(f, errs, 1)
		assert.ErrorContains(f, <-errs, `"`+prefix+`v@c" has "c" in its Links`)
		assert.Equal(f, 1, strings.Count(log.String(), "no such link"))

		f.setLinks("a", "c down")
		assert.Empty(f, f.errorsOf(d), "it has been plugged in")
		f.setLinks("a")
		assert.Len(f, errs, 1, "and pulled out")
	})
}

func TestCDCBeyondTheExportsIsReported(t *testing.T) {
	bothWays(t, func(f *fabric) {
		f.startCDC(cdc.Config{}, "none="+cdcB)
		d := f.start(ddc.Config{Exports: volumes("v@a"), CDCs: []netip.AddrPort{netip.MustParseAddrPort(cdcB + ":8009")}})
		pass(time.Minute)
		errs := f.errorsOf(d)
		require.Len(f, errs, 1)
		assert.ErrorContains(f, <-errs, `is given no entries, since it is reached through "b"`)

		for _, exports := range [][]ddc.Export{volumes("v@a", "v@b"), volumes("v"), masked("v@a"), nil} {
			require.NoError(f, d.SetExports(exports))
			assert.Empty(f, f.errorsOf(d))
		}
	})
}

func TestRestrictedExportsThatACDCHidesAreReported(t *testing.T) {
	bothWays(t, func(f *fabric) {
		d := f.start(ddc.Config{Exports: masked("v@a", "v@b")})
		errs := f.errorsOf(d)
		assert.Empty(f, errs)
		c := f.startCDC(cdc.Config{}, "a="+cdcA)
		pass(time.Minute)
		assert.NotContains(f, f.net.Listed("a"), "ddc")
		require.Len(f, errs, 1)
		assert.Regexp(f, `hosts on "a" .*v@a.*Advertise.StayListed or RegisterRestricted`, <-errs)
		assert.Len(f, f.errorsOf(d), 1)
		require.NoError(f, c.Close())
		pass(time.Minute)
		assert.Empty(f, f.errorsOf(d))
	})
	for name, cfg := range map[string]ddc.Config{
		"StayListed":         {Exports: masked("v"), Advertise: nvmeof.AdvertiseConfig{StayListed: true}},
		"RegisterRestricted": {Exports: masked("v"), RegisterRestricted: true},
		"another link":       {Exports: masked("v@b")},
		"also open to all":   {Exports: append(masked("v"), volumes("v")...)},
	} {
		simulate(t, nvmeof.Push, func(f *fabric) {
			f.startCDC(cdc.Config{}, "a="+cdcA)
			d := f.start(cfg)
			pass(time.Minute)
			assert.Empty(f, f.errorsOf(d), name)
		})
	}
}
