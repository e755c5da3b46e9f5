package cdc_test

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// A pullStore is a memStore that keeps the operator's pulls too.
type pullStore struct {
	*memStore
	pulls []netip.AddrPort
}

func (s *pullStore) LoadPulls(context.Context) ([]netip.AddrPort, error) { return s.pulls, nil }

func (s *pullStore) PutPulls(_ context.Context, addrs []netip.AddrPort) error {
	return s.write(func() { s.pulls = addrs })
}

func TestPullByAddress(t *testing.T) {
	simulate(t, func(f *fabric) {
		far := netip.MustParseAddrPort("203.0.113.7:4420")
		f.at("203.0.113.7") // where nothing listens yet
		cfg := cdc.Config{Store: &pullStore{memStore: newStore()}, Retention: time.Hour}
		c := f.start(cfg)
		assert.ErrorIs(f, c.AddPull(f.Context(), netip.MustParseAddrPort("0.0.0.0:8009")), fabrics.ErrInvalid)
		for range 2 {
			require.NoError(f, c.AddPull(f.Context(), far))
		}
		pass(time.Hour)
		require.Len(f, c.ConfiguredPulls(), 1)
		assert.ErrorContains(f, c.ConfiguredPulls()[0].Err, "refused")

		require.NoError(f, c.Close())
		c = f.start(cfg)
		array := f.serve(ddcWithoutNQN, volumes("a1"), far.String())
		pass(30 * time.Second)
		assert.Equal(f, "a1", f.log("host"))
		assert.Equal(f, []cdc.PullStatus{{Addr: far, NQN: c.Records()[0].NQN}}, c.ConfiguredPulls())

		require.NoError(f, c.Close())
		require.NoError(f, array.SetEntries(volumes("a2")))
		c = f.start(cfg)
		assert.Equal(f, "a2", f.log("host"))
		require.NoError(f, c.Forget(f.Context(), c.Records()[0].NQN))
		assert.Equal(f, "a2", f.log("host"), "it is pulled anew")
		assert.Equal(f, 1, c.Stats().Pulls)

		array.Close()
		pass(2 * time.Hour)
		assert.Empty(f, f.log("host"))
		f.serve(ddcWithoutNQN, volumes("a3"), far.String())
		pass(30 * time.Second)
		assert.Equal(f, "a3", f.log("host"), "the pull outlasts the record")

		require.NoError(f, c.RemovePull(f.Context(), far))
		assert.Empty(f, f.log("host"))
		require.NoError(f, c.Close())
		assert.Zero(f, f.start(cfg).Stats().Pulls)
	})
}

func TestConfiguredPullOfADDCThatAsksToo(t *testing.T) {
	simulate(t, func(f *fabric) {
		store := &pullStore{memStore: newStore()}
		c := f.start(cdc.Config{Pulls: []netip.AddrPort{arrayAddr}, Store: store})
		f.serve(arrayA, volumes("a1"), arrayAddr.String())
		pass(time.Second)
		require.NoError(f, f.kickstart("192.0.2.7", arrayAddr.String(), 1))
		assert.Equal(f, "a1", f.log("host"))
		assert.Equal(f, []int{1, 1}, []int{c.Stats().Pulls, len(c.ConfiguredPulls())})

		store.fail(true)
		assert.ErrorIs(f, c.AddPull(f.Context(), netip.MustParseAddrPort("192.0.2.8:8009")), errDisk)
		assert.Error(f, c.RemovePull(f.Context(), arrayAddr))
		assert.Len(f, c.ConfiguredPulls(), 1)
		assert.ErrorIs(f, c.Health(), errDisk)
		store.fail(false)
		require.NoError(f, c.RemovePull(f.Context(), arrayAddr))
		assert.NoError(f, c.Health())
		assert.Equal(f, "a1", f.log("host"))
		assert.Empty(f, c.ConfiguredPulls())
	})
}

func TestPullAdvertised(t *testing.T) {
	simulate(t, func(f *fabric) {
		f.start(cdc.Config{PullAdvertised: func(ev nvmeof.Event) bool { return ev.Controller.Instance != "stranger" }})
		for name, addr := range map[string]string{"spdk": "192.0.2.7", "stranger": "192.0.2.8", "far": "203.0.113.7"} {
			f.serve(ddcWithoutNQN, volumes(name), addr+":8009")
			ad, err := nvmeof.Advertise(f.Context(), nvmeof.Controller{Instance: name, Port: 8009},
				nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{f.net.At("a=" + addr)}})
			require.NoError(f, err)
			defer ad.Close()
		}
		assert.Equal(f, "spdk", f.log("host"))
	})
}

func TestStaticRecords(t *testing.T) {
	simulate(t, func(f *fabric) {
		cfg := cdc.Config{Store: newStore(), Retention: time.Hour}
		c := f.start(cfg)
		require.NoError(f, c.SetStatic(f.Context(), prefix+"a", volumes("s1", "s2")))
		assert.ErrorIs(f, c.SetStatic(f.Context(), prefix+"a", []fabrics.Entry{{NQN: "x"}}), fabrics.ErrInvalid)
		assert.ErrorIs(f, c.SetStatic(f.Context(), fabrics.DiscoveryNQN, volumes("x")), fabrics.ErrInvalid)
		a := f.register("a", "a1")
		require.NoError(f, f.send(a, nvmetcp.Deregister, "s1"))

		require.NoError(f, c.Close())
		c = f.start(cfg)
		assert.Equal(f, "s1 s2 a1(NCC)", f.log("host"))
		pass(2 * time.Hour)
		assert.Equal(f, "s1 s2", f.log("host"))
		require.NoError(f, c.SetStatic(f.Context(), prefix+"a", nil))
		assert.Empty(f, c.Records())
	})
}

func TestSetRetention(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{Retention: time.Hour})
		f.register("a", "a1").Close()
		c.SetRetention(-1)
		pass(100 * time.Hour)
		assert.Equal(f, "a1(NCC)", f.log("host"))
		c.SetRetention(101 * time.Hour)
		pass(time.Hour)
		assert.Empty(f, f.log("host"))
	})
}

func TestInventory(t *testing.T) {
	simulate(t, func(f *fabric) {
		cfg, start := cdc.Config{Store: newStore()}, time.Now()
		c := f.start(cfg)
		inventory := func() (lines []string) {
			synctest.Wait()
			for _, e := range c.Inventory() {
				seen := "never"
				if !e.FirstSeen.IsZero() {
					seen = fmt.Sprint(e.FirstSeen.Sub(start), "-", e.LastSeen.Sub(start))
				}
				lines = append(lines, fmt.Sprintf("%s %t %q %q %v %v %s", label(e.NQN, !e.Connected), e.Role == fabrics.DDC, e.Name, e.Version, e.Addrs, []bool{e.Pushed, e.Pulled, e.Static}, seen))
			}
			return lines
		}
		f.serve(nvmetcp.ServerConfig{NQN: prefix + "pulled", Model: "Array", Firmware: "2.1"}, volumes("p1"), arrayAddr.String())
		require.NoError(f, f.kickstart("192.0.2.7", arrayAddr.String(), 1))
		require.NoError(f, c.SetStatic(f.Context(), prefix+"static", volumes("s1")))
		require.NoError(f, f.connectFrom("pushed", "192.0.2.8").Register(f.Context(), nvmetcp.Registration{Name: "SN42", Version: "7", Entries: volumes("v")}))
		host := fabrics.HostEntry{Host: fabrics.HostFor(prefix + "host"), Transport: fabrics.TCP, Label: "db1"}
		require.NoError(f, f.connect("host").Register(f.Context(), nvmetcp.Registration{Version: "Linux", Hosts: []fabrics.HostEntry{host}}))
		pass(time.Minute)
		lurker := f.connect("lurker")
		pass(time.Minute)
		lurker.Close()
		pass(time.Minute)
		assert.Equal(f, []string{
			`host false "db1" "Linux" [192.0.2.9] [true false false] 0s-3m0s`,
			`lurker(NCC) false "" "" [192.0.2.9] [false false false] 1m0s-2m0s`,
			`pulled true "Array" "2.1" [192.0.2.7] [false true false] 0s-3m0s`,
			`pushed true "SN42" "7" [192.0.2.8] [true false false] 0s-3m0s`,
			`static(NCC) true "" "" [] [false false true] never`,
		}, inventory())

		require.NoError(f, c.Close())
		c = f.start(cfg)
		assert.Subset(f, inventory(), []string{
			`host(NCC) false "db1" "" [192.0.2.9] [true false false] never`,
			`pushed(NCC) true "SN42" "" [192.0.2.8] [true false false] never`,
		})
	})
}

// audited returns the events so far, without the common part of NQNs.
func (f *fabric) audited(c *cdc.CDC) (lines []string) {
	ctx, cancel := context.WithTimeout(f.Context(), time.Millisecond)
	defer cancel()
	for e, err := range c.Audit(ctx) {
		if err != nil {
			return append(lines, err.Error())
		}
		lines = append(lines, strings.ReplaceAll(fmt.Sprintf("%v %s@%v: %s", e.Kind, e.NQN, e.Addr.Addr(), e.Detail), prefix, ""))
	}
	return lines
}

func TestAudit(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{MaxRecordEntries: 2, Retention: time.Hour, Admit: func(_ context.Context, p nvmetcp.Peer) error {
			return map[bool]error{true: fmt.Errorf("not\non the \x1b[2Jlist")}[p.Host.NQN == prefix+"stranger"]
		}})
		_, err := nvmetcp.Dial(f.Context(), cdcAddr, nvmetcp.ClientConfig{
			Host: fabrics.HostFor(prefix + "stranger"), KeepAlive: -1, DialContext: f.net.Dialer("192.0.2.9"),
		})
		require.Error(f, err)
		a := f.register("a", "a1")
		require.Error(f, f.send(a, nvmetcp.Register, "a2", "a3"))
		require.Error(f, f.registerHost(a, "b"))
		a.Close()
		pass(time.Hour)
		require.Error(f, f.kickstart("192.0.2.7", "203.0.113.7:8009", 1))
		f.serve(nvmetcp.ServerConfig{NQN: prefix + "b"}, volumes("b1"), arrayAddr.String())
		require.NoError(f, c.AddPull(f.Context(), arrayAddr))
		synctest.Wait()
		f.connect("host")
		assert.Equal(f, cdc.AuditCounts{Connects: 2, Disconnects: 1, Registrations: 2, Refusals: 4, Expiries: 1, Configurations: 1}, c.Stats().Audit)
		require.NoError(f, c.Close())
		assert.Equal(f, []string{
			`refusal stranger@192.0.2.9: connection: not?on the ?[2Jlist`,
			`connect a@192.0.2.9: controller 2, persistent: true`,
			`registration a@192.0.2.9: register "a1" at 192.0.2.7:4420`,
			`refusal a@192.0.2.9: registration: register "a2" at 192.0.2.7:4420 and 1 more: nvmetcp: out of resources: 3 entries for "a", and MaxRecordEntries is 2, so "a3" does not fit`,
			`refusal a@192.0.2.9: registration: register host "b" at 192.0.2.9: nvmetcp: not allowed: host "a" cannot register host "b"`,
			`disconnect a@192.0.2.9: controller 2: the peer closed the connection`,
			`expiry a@invalid IP: 1 of its contributors were not connected for 1h0m0s`,
			`refusal @192.0.2.7: kickstart: nvmetcp: not allowed: none of [203.0.113.7:8009] may be dialed; see Config.AllowPull`,
			`configuration @invalid IP: pull of 192.0.2.7:8009 added`,
			`registration b@192.0.2.7: pulled 1 entries`,
			`connect host@192.0.2.9: controller 4, persistent: true`,
			`disconnect host@192.0.2.9: controller 4: the CDC closed the connection`,
			net.ErrClosed.Error(),
		}, f.audited(c))
	})
}

func TestSlowAuditReaderIsToldWhatItMissed(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{})
		c.SetRetention(time.Hour)
		var got []cdc.AuditEvent
		for e := range c.Audit(f.Context()) {
			if got = append(got, e); len(got) == 1 {
				for range 20_000 {
					c.SetRetention(time.Hour)
				}
			} else if e.Number == 20_001 {
				break
			}
		}
		require.Len(f, got, 2+16_384)
		assert.Equal(f, `3617 2000-01-01T00:00:00Z loss "": 3616 events are no longer kept`, got[1].String())
		assert.True(f, slices.IsSortedFunc(got, func(a, b cdc.AuditEvent) int { return int(a.Number) - int(b.Number) }))
		assert.EqualValues(f, 3618, got[2].Number)
	})
}
