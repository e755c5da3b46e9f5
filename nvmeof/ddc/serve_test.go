package ddc_test

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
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

func TestPortIsALink(t *testing.T) {
	simulate(t, nvmeof.NoRegistration, func(f *fabric) {
		f.setLinks("lo 127.0.0.1", "a "+ddcA+" "+partner, "b "+ddcB)
		exports := append(paths("127.0.0.2", partner, ddcB, "203.0.113.5"), wildcard(ddcB+":4421", "a")...)
		f.start(ddc.Config{Exports: exports})
		for at, want := range map[string]string{
			"127.0.0.1": "[127.0.0.2:4420 203.0.113.5:4420]",
			ddcA:        "[" + partner + ":4420 203.0.113.5:4420 " + ddcB + ":4421]",
			ddcB:        "[" + ddcB + ":4420 203.0.113.5:4420]",
		} {
			c, err := f.dial(at, "host")
			require.NoError(f, err)
			log, err := c.ReadLog(f.Context(), nvmetcp.LogOptions{PortLocal: true})
			require.NoError(f, err)
			var got []netip.AddrPort
			for _, e := range log.Entries {
				got = append(got, e.Addr)
			}
			assert.Equal(f, want, fmt.Sprint(got), at)
		}
	})
}

func TestOwnEntryIsForHostsAlone(t *testing.T) {
	bothWays(t, func(f *fabric) {
		f.startCDC(cdc.Config{}, "a="+cdcA)
		d := f.start(ddc.Config{Exports: volumes("v"), OwnEntry: true})
		var kinds []fabrics.Kind
		for _, e := range f.entries(ddcA, "host") {
			kinds = append(kinds, e.Kind)
		}
		assert.ElementsMatch(f, []fabrics.Kind{fabrics.CurrentDiscovery, fabrics.Subsystem}, kinds)
		assert.Equal(f, "v", f.log(cdcA))
		assert.Equal(f, "cdc@a registered", states(d))
	})
}

func TestAcceptedCDCRegistersItsHosts(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.serveStrict(&strictCDC{nqn: prefix + "cdc"}, cdcA)
		f.serveStrict(&strictCDC{nqn: prefix + "rogue"}, cdcB)
		f.advertiseOnBoth()
		d := f.start(ddc.Config{Advertise: nvmeof.AdvertiseConfig{Accept: func(ev nvmeof.Event) bool { return ev.Link == "a" }}})
		pass(time.Second)
		var hosts nvmetcp.Registration
		for i := range 100 {
			hosts.Hosts = append(hosts.Hosts, fabrics.HostEntry{
				Host: fabrics.HostFor(fabrics.NQN(fmt.Sprint(prefix, "h", i))), Transport: fabrics.TCP, Addr: netip.AddrFrom4([4]byte{10, 0, 0, byte(i)}),
			})
		}
		rogue, err := f.dial(ddcB, "rogue")
		require.NoError(f, err)
		require.ErrorIs(f, rogue.Register(f.Context(), hosts), nvmetcp.ErrDenied)
		c, err := f.dial(ddcA, "cdc")
		require.NoError(f, err)
		require.NoError(f, c.Register(f.Context(), hosts))
		assert.Len(f, d.Hosts(), 100)
		c.Close()
		pass(0)
		assert.Empty(f, d.Hosts())
	})
}

// A writerFunc is told of each line of a log.
type writerFunc func(line string)

func (w writerFunc) Write(b []byte) (int, error) {
	w(string(b))
	return len(b), nil
}

func TestHookThatPanicsIsLogged(t *testing.T) {
	bothWays(t, func(f *fabric) {
		f.startCDC(cdc.Config{}, "a="+cdcA)
		f.advertiseCDC("b=" + cdcB)
		var dials atomic.Int32
		var panics sync.Map
		cfg := f.config(ddc.Config{
			Exports: volumes("v"),
			Logger: slog.New(slog.NewTextHandler(writerFunc(func(line string) {
				if _, rest, ok := strings.Cut(line, "panicked: "); ok && strings.Contains(line, "stack=") {
					panics.Store(rest[:4], true)
				}
			}), nil)),
			Admit: func(_ context.Context, p nvmetcp.Peer) error {
				if p.Host.NQN == prefix+"bad" {
					panic("admit")
				}
				return nil
			},
			Advertise: nvmeof.AdvertiseConfig{Accept: func(ev nvmeof.Event) bool {
				if ev.Link == "b" {
					panic("accept")
				}
				return true
			}},
		})
		cfg.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
			_, ok := ctx.Deadline()
			if assert.True(f, ok); dials.Add(1) == 1 {
				panic("dial")
			}
			return f.machine.DialContext(ctx, network, address)
		}
		d, err := ddc.Start(f.Context(), cfg)
		require.NoError(f, err)
		defer d.Close()
		_, err = f.dial(ddcA, "bad")
		require.Error(f, err)
		pass(time.Second)
		assert.Equal(f, "v", f.log(cdcA))
		assert.Equal(f, "cdc@a registered", states(d))
		for _, hook := range []string{"admit", "accept", "dial"} {
			_, logged := panics.Load(hook[:4])
			assert.True(f, logged, hook)
		}
	})
}

func TestLoggerMayCallTheDDC(t *testing.T) {
	bothWays(t, func(f *fabric) {
		var running atomic.Pointer[ddc.DDC]
		var lines atomic.Int32
		d := f.start(ddc.Config{MaxEntries: 1, Logger: slog.New(slog.NewTextHandler(writerFunc(func(line string) {
			if d := running.Load(); d != nil && strings.Contains(line, "level=WARN") {
				d.CDCs()
				lines.Add(1)
			}
		}), nil))})
		pass(time.Minute)
		running.Store(d)
		for i, warn := range []func(){
			func() { require.NoError(f, d.SetExports(wildcard("0.0.0.0:4420", "a", "c"))) },
			func() { f.setLinks("a " + ddcA + " " + partner) },
			func() { f.advertiseCDC("a=" + cdcA) },
		} {
			warn()
			pass(0)
			assert.Positive(f, lines.Swap(0), i)
		}
	})
}
