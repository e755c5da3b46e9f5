package cdc_test

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// connectFrom connects from an address.
func (f *fabric) connectFrom(name fabrics.NQN, addr string) *nvmetcp.Client {
	f.Helper()
	c, err := nvmetcp.Dial(f.Context(), cdcAddr, nvmetcp.ClientConfig{Host: fabrics.HostFor(prefix + name), DialContext: f.net.Dialer(addr)})
	require.NoError(f, err)
	f.Cleanup(func() { c.Close() })
	return c
}

// at returns volumes at port 4420 of an address.
func at(addr string, names ...string) []fabrics.Entry {
	entries := volumes(names...)
	for i := range entries {
		entries[i].Addr = netip.MustParseAddrPort(addr + ":4420")
	}
	return entries
}

func (f *fabric) sendAs(c *nvmetcp.Client, name string, task nvmetcp.Task, names ...string) {
	f.Helper()
	require.NoError(f, c.Register(f.Context(), nvmetcp.Registration{Name: name, Task: task, Entries: volumes(names...)}))
}

// reader returns a host that has read the log, and a count of the changes that it has
// been told of since. It reads again after each.
func (f *fabric) reader(name fabrics.NQN) *atomic.Int32 {
	host, told := f.connect(name), new(atomic.Int32)
	told.Store(-1)
	go func() {
		for _, err := range host.WatchLog(f.Context(), nvmetcp.LogOptions{}) {
			if err == nil {
				told.Add(1)
			}
		}
	}()
	synctest.Wait()
	return told
}

func TestPortsThatListOnlyThemselves(t *testing.T) {
	simulate(t, func(f *fabric) {
		cfg := cdc.Config{Store: newStore(), Retention: time.Hour}
		c := f.start(cfg)
		for i, addr := range []string{"192.0.2.7", "192.0.2.8", "192.0.2.10"} {
			f.serve(arrayA, at(addr, fmt.Sprint("p", i)), addr+":8009")
			require.NoError(f, f.kickstart(addr, addr+":8009", 1))
			synctest.Wait()
		}
		told := f.reader("host")
		require.NoError(f, f.kickstart("192.0.2.8", "192.0.2.8:8009", 1))
		pass(10 * time.Minute)
		assert.Equal(f, "p0 p1 p2", f.log("host"))
		assert.Zero(f, told.Load())
		assert.Equal(f, 3, c.Stats().Pulls)

		require.NoError(f, c.Close())
		f.net.SetBlocked("192.0.2.8", true)
		f.start(cfg)
		pass(59 * time.Minute)
		assert.Equal(f, "p0 p1(NCC) p2", f.log("host"))
		pass(time.Minute)
		assert.Equal(f, "p0 p2", f.log("host"), "each port expires by itself")
	})
}

func TestPulledPartnersThatAgreeAtFirst(t *testing.T) {
	simulate(t, func(f *fabric) {
		f.start(cdc.Config{})
		a := f.serve(arrayA, volumes("v"), "192.0.2.7:8009")
		require.NoError(f, f.kickstart("192.0.2.7", "192.0.2.7:8009", 1))
		pass(time.Second)
		b := f.serve(arrayA, volumes("v"), "192.0.2.8:8009")
		require.NoError(f, f.kickstart("192.0.2.8", "192.0.2.8:8009", 1))
		pass(time.Second)
		require.NoError(f, a.SetEntries(volumes("v", "a1")))
		pass(time.Second)
		require.NoError(f, b.SetEntries(volumes("b1")))
		assert.Equal(f, "v b1 a1", f.log("host"))

		require.NoError(f, b.SetEntries(volumes("b1", "v")))
		pass(time.Second)
		a.Close()
		assert.Equal(f, "v b1 a1(NCC)", f.log("host"))
		require.NoError(f, b.SetEntries(volumes("b1")))
		assert.Equal(f, "b1 a1(NCC)", f.log("host"), "the survivor has the last word on a path that both listed")
	})
}

func TestPushingPartners(t *testing.T) {
	simulate(t, func(f *fabric) {
		cfg := cdc.Config{Store: newStore()}
		c := f.start(cfg)
		a, b := f.connectFrom("array", "192.0.2.7"), f.connectFrom("array", "192.0.2.8")
		f.sendAs(a, "A", nvmetcp.Register, "a1", "both", "gone")
		f.sendAs(b, "B", nvmetcp.Register, "b1", "both", "gone")
		f.sendAs(a, "A", nvmetcp.Deregister, "b1", "gone")
		assert.Equal(f, "a1 both gone b1", f.log("host"), "none removes a living partner's paths")
		f.sendAs(b, "B", nvmetcp.Deregister, "gone")

		record, err := logs.ReadRecord(f.Context(), b)
		require.NoError(f, err)
		require.Len(f, record, 2)
		assert.Equal(f, "A 192.0.2.7 true 2", fmt.Sprint(record[0].Name, " ", record[0].Addr, record[0].Connected, len(record[0].Entries)))

		a.Close()
		assert.Equal(f, "a1(NCC) both b1", f.log("host"))
		f.sendAs(b, "B", nvmetcp.Register, "a1")
		assert.Equal(f, "a1 both b1", f.log("host"), "the address has failed over")
		f.sendAs(f.connectFrom("array", "192.0.2.7"), "A", nvmetcp.Register, "a1")
		f.sendAs(b, "B", nvmetcp.Deregister, "a1")
		assert.Equal(f, "a1 both b1", f.log("host"), "and back")

		require.NoError(f, c.Close())
		f.start(cfg)
		f.connectFrom("array", "192.0.2.8")
		assert.Equal(f, "a1(NCC) both b1", f.log("host"), "the store knows who registered what")
	})
}

func TestOneDDCPushesFromTwoAddresses(t *testing.T) {
	for _, name := range []string{"", "A"} {
		simulate(t, func(f *fabric) {
			f.start(cdc.Config{Retention: time.Hour})
			first, second := f.connectFrom("a", "192.0.2.7"), f.connectFrom("a", "192.0.2.8")
			f.sendAs(first, name, nvmetcp.Register, "v1", "v2", "v3")
			f.sendAs(second, name, nvmetcp.Deregister, "v1")
			f.sendAs(second, name, nvmetcp.Update, "v2", "v4")
			assert.Equal(f, "v3 v4", f.log("host"))
			first.Close()
			pass(2 * time.Hour)
			assert.Equal(f, "v3(NCC) v4", f.log("host"), "nothing expires while the DDC is there")
		})
	}
}

func TestAddressMovesToAPartner(t *testing.T) {
	for _, alias := range []bool{false, true} {
		simulate(t, func(f *fabric) {
			f.start(cdc.Config{})
			a := f.serve(arrayA, at("192.0.2.7", "a1", "a2"), "192.0.2.7:8009")
			b := f.serve(nvmetcp.ServerConfig{NQN: prefix + "b"}, at("192.0.2.8", "b1"), "192.0.2.8:8009")
			for _, addr := range []string{"192.0.2.7", "192.0.2.8"} {
				require.NoError(f, f.kickstart(addr, addr+":8009", 2))
			}
			assert.Equal(f, "a1 a2 b1", f.log("host"))

			a.Close()
			require.NoError(f, b.SetEntries(append(at("192.0.2.8", "b1"), at("192.0.2.7", "a1")...)))
			floating := f.net.Listen("192.0.2.7:8009")[0]
			go func() { assert.Error(f, b.Serve(floating)) }()
			pass(time.Minute)
			assert.Equal(f, "a1 a2(NCC) b1", f.log("host"))
			if alias {
				require.NoError(f, b.SetAliases([]fabrics.NQN{prefix + "a"}))
				pass(time.Minute)
				assert.Equal(f, "a1 b1", f.log("host"), "the survivor answers for its partner")
			}

			floating.Close()
			f.net.SetBlocked("192.0.2.7", true)
			f.net.SetBlocked("192.0.2.7", false)
			require.NoError(f, b.SetEntries(at("192.0.2.8", "b1")))
			f.serve(arrayA, at("192.0.2.7", "a1", "a2"), "192.0.2.7:8009")
			pass(time.Minute)
			assert.ElementsMatch(f, []string{"a1", "a2", "b1"}, strings.Fields(f.log("host")), "the CDC finds it back unasked")
		})
	}
}

func TestEntityIsTheEID(t *testing.T) {
	simulate(t, func(f *fabric) {
		c := f.start(cdc.Config{AllowSpeakFor: func(_ context.Context, p nvmetcp.Peer, entity fabrics.NQN) bool {
			return strings.HasPrefix(string(p.Host.NQN), string(entity)+"-")
		}})
		send := func(c *nvmetcp.Client, entity fabrics.NQN, task nvmetcp.Task, names ...string) {
			require.NoError(f, c.Register(f.Context(), nvmetcp.Registration{Entity: prefix + entity, Task: task, Entries: volumes(names...)}))
		}
		one, two, other := f.connect("array-1"), f.connect("array-2"), f.connect("other")
		send(one, "array", nvmetcp.Register, "v1", "v2")
		send(two, "array", nvmetcp.Deregister, "v2")
		send(other, "array", nvmetcp.Deregister, "v1")
		require.Len(f, c.Records(), 1)
		assert.EqualValues(f, prefix+"array", c.Records()[0].NQN)
		assert.True(f, c.Connected(prefix+"array"))

		send(other, "x", nvmetcp.Register, "w")
		send(other, "y", nvmetcp.Register, "w")
		send(other, "x", nvmetcp.Deregister, "w")
		assert.Equal(f, "v1 w", f.log("host"), "one peer's entities stay apart")
		assert.EqualValues(f, prefix+"other", c.Records()[1].NQN)

		require.NoError(f, c.Forget(f.Context(), prefix+"array"))
		assert.NotContains(f, peerNames(c), "array-1")
	})
}

func TestHostThatComesBackFromManyAddresses(t *testing.T) {
	simulate(t, func(f *fabric) {
		f.start(cdc.Config{Retention: time.Hour})
		var host *nvmetcp.Client
		for i := range 20 {
			if host != nil {
				host.Close()
			}
			host = f.connectFrom("h", fmt.Sprint("192.0.2.", 100+i))
			require.NoError(f, f.registerHost(host, "h"))
		}
		log := f.hostLog("admin")
		assert.Equal(f, 19, strings.Count(log, "(NCC)"))
		assert.Contains(f, log, "h@192.0.2.119")
		pass(time.Hour)
		assert.Equal(f, "h@192.0.2.119", f.hostLog("admin"))
	})
}

func TestRecordWithoutContributorsPassesToWhoRegisters(t *testing.T) {
	simulate(t, func(f *fabric) {
		f.start(cdc.Config{Store: newStore(cdc.Record{NQN: prefix + "a", Entries: volumes("v1", "v2", "v3")})})
		a := f.connect("a")
		assert.Equal(f, "v1 v2 v3", f.log("host"))
		f.sendAs(a, "A", nvmetcp.Register, "v1")
		f.sendAs(a, "A", nvmetcp.Deregister, "v2")
		record, err := logs.ReadRecord(f.Context(), a)
		require.NoError(f, err)
		require.Len(f, record, 2)
		assert.Equal(f, "v3 invalid IP, v1 192.0.2.9", fmt.Sprintf("%s %v, %s %v",
			label(record[0].Entries[0].NQN, false), record[0].Addr, label(record[1].Entries[0].NQN, false), record[1].Addr))
	})
}
