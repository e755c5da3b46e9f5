package ddc_test

import (
	"context"
	"fmt"
	"iter"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// advertiseCDC advertises a CDC at a place, "link=address", whether or not one
// listens there.
func (f *fabric) advertiseCDC(place string) *nvmeof.Advertisement {
	link, _, _ := strings.Cut(place, "=")
	a, err := nvmeof.Advertise(f.Context(), nvmeof.Controller{Instance: "cdc", Role: fabrics.CDC, Port: 8009},
		nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{f.net.At(place)}, Links: []string{link}})
	require.NoError(f, err)
	f.Cleanup(func() { a.Close() })
	return a
}

func TestRegistersWithEveryCDC(t *testing.T) {
	bothWays(t, func(f *fabric) {
		const inDNS, static = "203.0.113.1", "203.0.113.2"
		f.startCDC(cdc.Config{Controller: nvmeof.Controller{Instance: "static"}}, "none="+static)
		d := f.start(ddc.Config{Exports: volumes("v1", "v2"), CDCs: []netip.AddrPort{netip.MustParseAddrPort(static + ":8009")}})
		c := f.startCDC(cdc.Config{}, "a="+cdcA)
		f.startCDC(cdc.Config{Controller: nvmeof.Controller{Instance: "dns"}}, "="+inDNS)
		for _, addr := range []string{cdcA, inDNS, static} {
			assert.Equal(f, "v1 v2", f.log(addr), addr)
		}
		assert.Equal(f, f.registration == nvmeof.Pull, c.Records()[0].Pull.Addr.IsValid())

		changed := volumes("v2", "v3")
		changed[0].Entry.Label = "new label"
		require.NoError(f, d.SetExports(changed))
		for _, addr := range []string{cdcA, inDNS, static} {
			assert.Equal(f, "v2 v3", f.log(addr), addr)
		}
		assert.Equal(f, "new label", c.Records()[0].Entries[0].Label)

		pass(time.Minute)
		dials := len(f.net.Dials())
		pass(time.Hour)
		assert.Len(f, f.net.Dials(), dials, "all is quiet")
		assert.Equal(f, static+":8009@ registered, dns@ registered, cdc@a registered", states(d))
		assert.Equal(f, []string{"a"}, d.Stats().Yielded)
	})
}

func TestStoppingDoesNotDeregister(t *testing.T) {
	bothWays(t, func(f *fabric) {
		f.startCDC(cdc.Config{}, "a="+cdcA)
		d := f.start(ddc.Config{Exports: volumes("v1", "v2")})
		assert.Equal(f, "v1 v2", f.log(cdcA))
		require.NoError(f, d.Close())
		assert.Equal(f, "v1(NCC) v2(NCC)", f.log(cdcA))

		// What went while it was down goes from the CDC, but not what others offer.
		other, err := f.dial(cdcA, "other")
		require.NoError(f, err)
		require.NoError(f, other.Register(f.Context(), nvmetcp.Registration{Entries: []fabrics.Entry{volumes("theirs")[0].Entry}}))
		f.start(ddc.Config{Exports: volumes("v2", "v3")})
		assert.Equal(f, "theirs v2 v3", f.log(cdcA))
	})
}

func TestDeregister(t *testing.T) {
	bothWays(t, func(f *fabric) {
		c := f.startCDC(cdc.Config{}, "a="+cdcA)
		d := f.start(ddc.Config{Exports: volumes("v1")})
		assert.Equal(f, "v1", f.log(cdcA))
		require.NoError(f, d.Deregister(f.Context()))
		assert.Empty(f, c.Records(), "it waits for the CDC")
		pass(time.Hour)
		assert.Empty(f, f.log(cdcA))
		assert.Equal(f, "v1", f.log(ddcA))

		for _, name := range []string{"v1", "v2"} {
			require.NoError(f, d.SetExports(volumes(name)))
			assert.Empty(f, f.log(cdcA), "SetExports does not undo it")
		}
		assert.Equal(f, "cdc@a", states(d))

		for range 2 {
			require.NoError(f, d.Register())
			assert.Equal(f, "v2", f.log(cdcA))
			assert.Equal(f, "cdc@a registered", states(d))
		}
		f.net.SetBlocked(cdcA, true)
		assert.ErrorContains(f, d.Deregister(f.Context()), `de-register from "cdc"`)
	})
}

func TestDeregisterNeedsOneLinkToEachCDC(t *testing.T) {
	bothWays(t, func(f *fabric) {
		c := f.startCDC(cdc.Config{}, "a="+cdcA, "b="+cdcB)
		d := f.start(ddc.Config{Exports: volumes("v@a", "v@b")})
		pass(time.Minute)
		f.net.SetBlocked(cdcB, true)
		assert.NoError(f, d.Deregister(f.Context()))
		assert.Empty(f, c.Records())
	})
}

func TestDeregisterNamesACDCThatHasGone(t *testing.T) {
	bothWays(t, func(f *fabric) {
		cleared := f.startCDC(cdc.Config{Controller: nvmeof.Controller{Instance: "cleared"}}, "a="+cdcA)
		d := f.start(ddc.Config{Exports: volumes("v")})
		pass(time.Minute)
		require.NoError(f, d.Deregister(f.Context()))
		require.NoError(f, cleared.Close())
		pass(time.Minute)

		require.NoError(f, d.Register())
		holding := f.startCDC(cdc.Config{Controller: nvmeof.Controller{Instance: "holding"}}, "b="+cdcB)
		pass(time.Minute)
		require.NoError(f, holding.Close())
		pass(time.Minute)
		require.Empty(f, d.CDCs())
		assert.EqualError(f, d.Deregister(f.Context()), `ddc: de-register from "holding": it has gone, and may come back with the entries`)
	})
}

func TestCloseEndsDeregister(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.net.SetBlocked(cdcA, true)
		f.advertiseCDC("a=" + cdcA)
		d := f.start(ddc.Config{Exports: volumes("v")})
		pass(time.Second)
		time.AfterFunc(time.Second, func() { d.Close() })
		start := time.Now()
		assert.Error(f, d.Deregister(f.Context()))
		assert.Equal(f, time.Second, time.Since(start))
	})
}

func TestRegistersAgain(t *testing.T) {
	bothWays(t, func(f *fabric) {
		ad := f.advertiseCDC("a=" + cdcA)
		d := f.start(ddc.Config{Exports: volumes("v1")})
		pass(time.Minute)
		c := f.startCDC(cdc.Config{}, "none="+cdcA)
		pass(5 * time.Second)
		assert.Equal(f, "v1", f.log(cdcA), "a CDC that advertised before it listened")

		require.NoError(f, c.Close())
		f.startCDC(cdc.Config{}, "none="+cdcA)
		pass(5 * time.Second)
		assert.Equal(f, "v1", f.log(cdcA), "a CDC that restarted unnoticed")

		f.net.SetBlocked(ddcA, true)
		require.NoError(f, d.SetExports(volumes("v2")))
		pass(time.Minute)
		assert.Equal(f, "v1(NCC)", f.log(cdcA))
		f.net.SetBlocked(ddcA, false)
		pass(15 * time.Second)
		assert.Equal(f, "v2", f.log(cdcA), "a link that returned")

		const moved = "192.0.2.2"
		f.startCDC(cdc.Config{}, "none="+moved)
		addrs := []netip.Addr{netip.MustParseAddr("192.0.2.3"), netip.MustParseAddr(moved)}
		f.net.SetBlocked("192.0.2.3", true)
		require.NoError(f, ad.Update(f.Context(), nvmeof.Controller{Instance: "cdc", Role: fabrics.CDC, Port: 8009, Addrs: addrs}))
		pass(250 * time.Millisecond)
		assert.Equal(f, "v2", f.log(moved), "a CDC that moved, and whose first address is dead")
	})
}

func TestConnectionOutlastsTheAdvertisement(t *testing.T) {
	bothWays(t, func(f *fabric) {
		c, ad := f.startCDC(cdc.Config{}, "none="+cdcA), f.advertiseCDC("a="+cdcA)
		d := f.start(ddc.Config{Exports: volumes("v1")})
		pass(time.Minute)
		pull, stop := iter.Pull2(d.Watch(f.Context()))
		defer stop()
		next := func() string {
			pass(time.Minute)
			ev, err, _ := pull()
			return fmt.Sprint(ev.Kind, " ", describe(ev.Status), " ", err)
		}
		assert.Equal(f, "added cdc@a registered <nil>", next())

		require.NoError(f, ad.Close())
		require.NoError(f, d.SetExports(volumes("v2")))
		pass(time.Hour)
		assert.Equal(f, "v2", f.log(cdcA))
		assert.Equal(f, []string{"ddc"}, f.net.Listed("a"))

		require.NoError(f, c.Close())
		assert.Equal(f, "removed cdc@a registered <nil>", next())
	})
}

func TestRefusalIsReportedAndRetried(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.startCDC(cdc.Config{MaxEntries: 2}, "a="+cdcA)
		d := f.start(ddc.Config{Exports: volumes("v1", "v2")})
		assert.Equal(f, "v1 v2", f.log(cdcA))
		require.NoError(f, d.SetExports(volumes("v1", "v2", "v3")))
		pass(time.Minute)
		assert.Equal(f, "v1 v2", f.log(cdcA), "what it has is not marked as lost")
		for ev, err := range d.Watch(f.Context()) {
			require.NoError(f, err)
			assert.False(f, ev.Status.Registered)
			assert.ErrorIs(f, ev.Status.Err, nvmetcp.ErrNoResources)
			break
		}
		require.NoError(f, d.SetExports(volumes("v3", "v4")))
		pass(5 * time.Second)
		assert.Equal(f, "v3 v4", f.log(cdcA))
		assert.Equal(f, "cdc@a registered", states(d))
	})
}

// A CDC keeps only the last of the entries that have one key.
func TestExportsWithOneKey(t *testing.T) {
	simulate(t, nvmeof.Push, func(f *fabric) {
		f.startCDC(cdc.Config{}, "a="+cdcA)
		exports := volumes("v", "v", "w")
		exports[0].Entry.PortID, exports[1].Entry.PortID = 1, 2
		d := f.start(ddc.Config{})
		for _, next := range [][]ddc.Export{exports[:2], exports, exports[1:]} {
			require.NoError(f, d.SetExports(next))
			assert.EqualValues(f, 2, f.entries(cdcA, "host")[0].PortID)
		}
	})
}

func TestFabricsStayApart(t *testing.T) {
	bothWays(t, func(f *fabric) {
		f.startCDC(cdc.Config{Controller: nvmeof.Controller{Instance: "cdc-a"}}, "a="+cdcA)
		f.startCDC(cdc.Config{Controller: nvmeof.Controller{Instance: "cdc-b"}}, "b="+cdcB)
		d := f.start(ddc.Config{Exports: volumes("v@a", "v@b", "w")})
		pass(2 * time.Second)
		assert.Equal(f, []string{"v@a w", "v@b w", "v@a w", "v@b w"}, []string{f.log(cdcA), f.log(cdcB), f.log(ddcA), f.log(ddcB)})
		require.NoError(f, d.SetExports(volumes("v@a", "x@b")))
		assert.Equal(f, []string{"v@a", "x@b"}, []string{f.log(cdcA), f.log(cdcB)})
	})
}

func TestPullStaysOnItsFabric(t *testing.T) {
	for link, static := range map[string][]netip.AddrPort{"b": nil, "none": {netip.MustParseAddrPort(cdcB + ":8009")}} {
		simulate(t, nvmeof.Pull, func(f *fabric) {
			m := f.net.At(cdcB)
			c, err := cdc.Start(m.Context(f.Context()), cdc.Config{
				Advertise: nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{m}, Links: []string{link}},
				AllowPull: func(cdc.PullRequest) bool { return true },
			})
			require.NoError(f, err)
			defer c.Close()
			f.start(ddc.Config{Exports: volumes("v@a", "v@b"), CDCs: static})
			pass(time.Minute)
			assert.Equal(f, "v@b", f.log(cdcB), link)
		})
	}
}

func TestOneCDCOnBothFabrics(t *testing.T) {
	bothWays(t, func(f *fabric) {
		c := f.startCDC(cdc.Config{}, "a="+cdcA, "b="+cdcB)
		d := f.start(ddc.Config{Exports: volumes("v@a", "v@b")})
		pass(2 * time.Second)
		assert.Equal(f, "v@a v@b", f.log(cdcA))

		ctx, cancel := context.WithCancel(f.Context())
		defer cancel()
		go func() {
			for ev, err := range c.Watch(ctx) {
				if err == nil {
					assert.Len(f, ev.Record.Entries, 2, "no path may leave the log, even for a moment")
				}
			}
		}()
		require.NoError(f, d.Close())
		f.start(ddc.Config{Exports: volumes("v@a", "v@b")})
		pass(time.Minute)
		f.net.SetBlocked(ddcB, true)
		pass(time.Minute)
		assert.Equal(f, "v@a v@b", f.log(cdcA))
	})
}

// A reconfirmer counts the times that it is told of a dead service.
type reconfirmer struct {
	dnssd.Browser
	calls atomic.Int32
}

func (r *reconfirmer) Reconfirm(dnssd.Event) { r.calls.Add(1) }

func TestDeadCDCIsReconfirmed(t *testing.T) {
	bothWays(t, func(f *fabric) {
		c := f.startCDC(cdc.Config{}, "none="+cdcA)
		f.advertiseCDC("a=" + cdcA)
		b := &reconfirmer{Browser: f.net.At("a=" + ddcA)}
		f.start(ddc.Config{Advertise: nvmeof.AdvertiseConfig{Browsers: []dnssd.Browser{b}}})
		pass(time.Minute)
		assert.Zero(f, b.calls.Load())
		require.NoError(f, c.Close())
		pass(time.Second)
		assert.NotZero(f, b.calls.Load())
	})
}

func TestCDCThatDoesNotStay(t *testing.T) {
	t.Run("pulls after its answer", func(t *testing.T) { testCDCThatDoesNotStay(t, false) })
	t.Run("pulls before its answer", func(t *testing.T) { testCDCThatDoesNotStay(t, true) })
}

func testCDCThatDoesNotStay(t *testing.T, early bool) {
	simulate(t, nvmeof.Pull, func(f *fabric) {
		var pulled atomic.Int32 // the size of the last log
		s, err := nvmetcp.NewServer(nvmetcp.ServerConfig{NQN: prefix + "cdc", Role: fabrics.CDC,
			Kickstart: func(ctx context.Context, _ nvmetcp.Peer, k nvmetcp.KickstartRequest) error {
				pull := func() {
					cfg := nvmetcp.ClientConfig{Host: fabrics.HostFor(prefix + "cdc"), KeepAlive: -1, DialContext: f.net.Dialer(cdcA)}
					if c, err := nvmetcp.Dial(f.Context(), k.Addrs[0], cfg); assert.NoError(f, err) {
						defer c.Close()
						log, _ := c.ReadLog(f.Context(), nvmetcp.LogOptions{})
						pulled.Store(int32(len(log.Entries)))
					}
				}
				if early {
					pull()
					time.Sleep(time.Millisecond) // until the DDC has seen it go
				} else {
					context.AfterFunc(ctx, pull)
				}
				return nil
			}})
		require.NoError(f, err)
		defer s.Close()
		go s.Serve(f.net.Listen(cdcA + ":8009")[0]) //nolint:errcheck // it ends at Close
		f.advertiseCDC("a=" + cdcA)

		d := f.start(ddc.Config{Exports: volumes("v1")})
		pass(30 * time.Second)
		assert.EqualValues(f, 1, pulled.Load())
		assert.Equal(f, "cdc@a registered", states(d))
		require.NoError(f, d.SetExports(volumes("v1", "v2")))
		pass(time.Second)
		assert.EqualValues(f, 2, pulled.Load())
		assert.Equal(f, "cdc@a registered", states(d))
	})
}

// Whatever befalls them, the CDC ends up with exactly what the DDC exports.
func TestConverges(t *testing.T) {
	for seed := range uint64(10) {
		bothWays(t, func(f *fabric) {
			random := rand.New(rand.NewPCG(seed, 1))
			var names []string
			c, d := f.startCDC(cdc.Config{}, "a="+cdcA, "b="+cdcB), f.start(ddc.Config{})
			for range 20 {
				switch name := fmt.Sprint("v", random.IntN(4), []string{"", "@a", "@b"}[random.IntN(3)]); random.IntN(6) {
				case 0:
					require.NoError(f, c.Close())
					c = f.startCDC(cdc.Config{}, "a="+cdcA, "b="+cdcB)
				case 1:
					require.NoError(f, d.Close())
					names = names[:len(names)/2]
					d = f.start(ddc.Config{Exports: volumes(names...)})
				case 2:
					f.net.SetBlocked([]string{ddcA, ddcB}[random.IntN(2)], random.IntN(2) == 0)
				default:
					if i := slices.Index(names, name); i >= 0 {
						names = slices.Delete(names, i, i+1)
					} else {
						names = append(names, name)
					}
					require.NoError(f, d.SetExports(volumes(names...)))
				}
				time.Sleep(time.Duration(random.IntN(3)) * time.Second)
			}
			f.net.SetBlocked(ddcA, false)
			f.net.SetBlocked(ddcB, false)
			pass(time.Minute)
			assert.Equal(f, strings.Join(slices.Sorted(slices.Values(names)), " "), f.log(cdcA), "seed %d", seed)
			assert.Equal(f, "cdc@a registered, cdc@b registered", states(d), "seed %d", seed)
		})
	}
}
