package host

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmeoftest"
)

const (
	refusing = "192.0.2.7:4420"
	dropping = "192.0.2.8:4420"
	hanging  = "192.0.2.9:4420" // accepts, and says nothing
)

var disk = Namespace{ID: 1, UUID: fabrics.UUID{1}, NGUID: fabrics.UUID{2}, Size: 1 << 20, Device: "/dev/nvme0n1"}

// withArray simulates a target that has disk at port1 and port2.
func withArray(t *testing.T, test func(*testing.T, *fabric)) {
	simulate(t, func(t *testing.T, f *fabric) {
		f.setVolumes(disk)
		f.net.At("192.0.2.7")
		f.net.SetBlocked("192.0.2.8", true)
		f.net.Listen(hanging)
		test(t, f)
	})
}

func (f *fabric) portals(addrs ...string) AttachConfig {
	return AttachConfig{NQN: vol1, UUID: disk.UUID, Host: me, Portals: static(addrs...)}
}

func (f *fabric) attach(cfg AttachConfig) (Attachment, error) {
	return attach(f.ctx(), cfg, f.kernel)
}

func (f *fabric) detach(cfg DetachConfig) error { return detach(f.ctx(), cfg, f.kernel) }

func TestAttachPassesOverDeadPortals(t *testing.T) {
	withArray(t, func(t *testing.T, f *fabric) {
		cfg := f.portals(dropping, hanging, refusing, port1, port2, port1)
		cfg.MinPaths = 1
		for _, adopted := range []bool{false, true} {
			start := time.Now()
			got, err := f.attach(cfg)
			require.NoError(t, err)
			require.Less(t, time.Since(start), time.Second)
			require.Equal(t, disk, got.Namespace)
			require.Len(t, got.Paths, 5)
			for i, want := range []error{errNoAnswer, errNoAnswer, syscall.ECONNREFUSED, nil, nil} {
				require.ErrorIs(t, got.Paths[i].Err, want, i)
				require.Equal(t, want == nil && adopted, got.Paths[i].Adopted, i)
				require.Equal(t, want == nil, got.Paths[i].Controller.State == Live, i)
			}
			require.Len(t, f.kernel.writes(), 2)
		}
	})
}

func TestAttachWithTLSPassesOverAPortalThatHangs(t *testing.T) {
	withArray(t, func(t *testing.T, f *fabric) {
		cfg := f.portals(hanging, port1)
		cfg.MinPaths, cfg.Options.TLS = 1, true
		_, err := f.attach(cfg)
		require.NoError(t, err)
		require.Equal(t, []string{vol1 + "@" + port1}, f.kernel.connected())
	})
}

func TestAttachDoesNotDoubleAConnectionThatHidesItsWay(t *testing.T) {
	withArray(t, func(t *testing.T, f *fabric) {
		c := existing(me.NQN, volume(vol1, port1))
		c.source = netip.Addr{}
		f.kernel.add(c)
		cfg := f.portals(port1)
		cfg.Options.LocalAddr = netip.MustParseAddr("192.0.2.100")
		_, err := f.attach(cfg)
		require.ErrorContains(t, err, "which way nvme0 goes")
		require.Empty(t, f.kernel.writes())
	})
}

func TestAttachKeepsItsDeviceWithoutNativeMultipath(t *testing.T) {
	withArray(t, func(t *testing.T, f *fabric) {
		f.kernel.add(existing(me.NQN, volume(vol1, port1)))
		f.kernel.add(existing(me.NQN, volume(vol1, port2)))
		f.kernel.show("nvme0", inState(Connecting))
		f.kernel.show("nvme1", func(c *kernelController) { c.namespaces[0].Device = "/dev/nvme1n1" })
		cfg := f.portals(port2, port1)
		cfg.MinPaths = 1
		got, err := f.attach(cfg)
		require.NoError(t, err)
		require.Equal(t, disk.Device, got.Device)
	})
}

// Only a live controller shows whether it has TLS.
func TestAttachWithTLSRefusesAConnectionThatComesBackInTheClear(t *testing.T) {
	withArray(t, func(t *testing.T, f *fabric) {
		f.kernel.add(existing(me.NQN, volume(vol1, port1)))
		f.net.SetBlocked("192.0.2.1", true)
		f.net.SetBlocked("192.0.2.1", false)
		cfg := f.portals(port1)
		cfg.Options.TLS = true
		_, err := f.attach(cfg)
		require.ErrorIs(t, err, ErrInsecure)
	})
}

func TestBootDiskGetsNoFiniteLossTimeout(t *testing.T) {
	withArray(t, func(t *testing.T, f *fabric) {
		c := existing(me.NQN, volume(vol1, port1))
		c.lossTimeout, c.boot = 10*time.Minute, true
		f.kernel.add(c)
		cfg := f.portals(port1)
		for _, timeout := range []time.Duration{time.Minute, 0} {
			cfg.Options = Options{OverrideLossTimeout: true, LossTimeout: timeout}
			_, err := f.attach(cfg)
			require.NoError(t, err)
		}
		require.Equal(t, []string{"nvme0 ctrl_loss_tmo=-1"}, f.kernel.attributes())
	})
}

func TestAttachOverRDMATriesASilentPortalOnlyIfNeeded(t *testing.T) {
	withArray(t, func(t *testing.T, f *fabric) {
		f.array("192.0.2.7").SetSubsystems(nvmeoftest.Subsystem{NQN: vol1, Transport: fabrics.RDMA, Namespaces: f.volumes})
		f.array("192.0.2.8")
		cfg := f.portals(dropping, refusing)
		cfg.Portals[0].Transport, cfg.Portals[1].Transport = fabrics.RoCE, fabrics.RoCE
		for paths := 1; paths <= 2; paths++ {
			if cfg.MinPaths = paths; paths == 2 { // once the probe has given up
				time.AfterFunc(3*latePaths, func() { f.net.SetBlocked("192.0.2.8", false) })
			}
			_, err := f.attach(cfg)
			require.NoError(t, err)
			require.Equal(t, []string{vol1 + "@" + refusing, vol1 + "@" + dropping}[:paths], f.kernel.connected())
		}
	})
}

func TestFailedAttachLeavesWhatWasThere(t *testing.T) {
	for name, c := range map[string]struct {
		edit func(*fabric, *AttachConfig)
		want string
	}{
		"dead portal":   {func(_ *fabric, c *AttachConfig) { c.Portals = append(c.Portals, static(dropping)...) }, "no answer in 10s"},
		"other UUID":    {func(_ *fabric, c *AttachConfig) { c.UUID = fabrics.UUID{9} }, "no such namespace"},
		"NSID conflict": {func(_ *fabric, c *AttachConfig) { c.NSID = 2 }, "no such namespace"},
		"misnamed":      {func(f *fabric, _ *AttachConfig) { f.kernel.alias = vol2 }, "calls itself"},
		"in the clear":  {func(_ *fabric, c *AttachConfig) { c.Options.TLS = true }, "in the clear"},
		"slow kernel":   {func(f *fabric, _ *AttachConfig) { f.kernel.secret = "another" }, "may remain"},
		"inaccessible": {func(f *fabric, _ *AttachConfig) {
			f.setVolumes(Namespace{UUID: disk.UUID, ANA: fabrics.ANAInaccessible})
			f.kernel.show("nvme0", func(c *kernelController) { c.namespaces[0].ANA = fabrics.ANAChange })
		}, "inaccessible"},
	} {
		t.Run(name, func(t *testing.T) {
			withArray(t, func(t *testing.T, f *fabric) {
				f.kernel.add(existing(me.NQN, volume(vol1, port1)))
				cfg, start := f.portals(port1, port2), time.Now()
				c.edit(f, &cfg)
				got, err := f.attach(cfg)
				require.ErrorContains(t, err, c.want)
				require.LessOrEqual(t, time.Since(start), 30*time.Second)
				require.Empty(t, got.Device)
				pass(time.Minute)
				require.Equal(t, []string{vol1 + "@" + port1}, f.kernel.connected())
				require.NoError(t, f.detach(DetachConfig{NQN: vol1}), "the lock is free")
			})
		})
	}
}

func TestFailedAttachBlamesOnlyThePortalThatFailed(t *testing.T) {
	withArray(t, func(t *testing.T, f *fabric) {
		got, err := f.attach(f.portals(refusing, dropping))
		require.ErrorIs(t, err, syscall.ECONNREFUSED)
		require.EqualError(t, got.Paths[1].Err, "not tried")
	})
}

func TestAttachFindsALaterNamespace(t *testing.T) {
	withArray(t, func(t *testing.T, f *fabric) {
		f.kernel.add(existing(me.NQN, volume(vol1, port1)))
		later := Namespace{ID: 2, NGUID: fabrics.UUID{3}, Device: "/dev/nvme0n2"}
		var wg sync.WaitGroup
		for _, choose := range []func(*AttachConfig){
			func(c *AttachConfig) { c.NSID = 2 },
			func(c *AttachConfig) { c.NGUID = later.NGUID },
			func(c *AttachConfig) { c.UUID = later.NGUID },
		} {
			wg.Go(func() {
				cfg := f.portals(port1)
				cfg.UUID = fabrics.UUID{}
				choose(&cfg)
				got, err := f.attach(cfg)
				assert.NoError(t, err)
				assert.Equal(t, later, got.Namespace)
			})
		}
		pass(5 * time.Second)
		_, err := f.attach(f.portals(port1))
		require.NoError(t, err, "those that wait hold up no other")
		f.setVolumes(disk, later)
		wg.Wait()
	})
}

func TestAttachRefusesBadSettings(t *testing.T) {
	withArray(t, func(t *testing.T, f *fabric) {
		for i, edit := range []func(*AttachConfig){
			func(c *AttachConfig) { c.NQN = "" },
			func(c *AttachConfig) { c.NQN = fabrics.DiscoveryNQN },
			func(c *AttachConfig) { c.NQN += ",tls" },
			func(c *AttachConfig) { c.UUID = fabrics.UUID{} },
			func(c *AttachConfig) { c.MinPaths = 2 },
			func(c *AttachConfig) { c.Portals = nil },
			func(c *AttachConfig) { c.Portals = slices.Repeat(c.Portals, maxPortals+1) },
			func(c *AttachConfig) { c.Portals[0] = Address{Name: "array.example"} },
			func(c *AttachConfig) { c.Portals[0].Addr = at("0.0.0.0:4420") },
			func(c *AttachConfig) { c.Options.QueueSize = 1 },
		} {
			cfg := f.portals(port1)
			edit(&cfg)
			_, err := f.attach(cfg)
			require.ErrorIs(t, err, fabrics.ErrInvalid, i)
		}
		require.ErrorIs(t, f.detach(DetachConfig{}), fabrics.ErrInvalid)
		require.Empty(t, f.kernel.writes())
	})
}

func TestDetach(t *testing.T) {
	second := func(edit func(*kernelController)) func(*fabric) {
		return func(f *fabric) { f.kernel.show("nvme1", edit) }
	}
	for name, c := range map[string]struct {
		edit           func(*fabric)
		gently, forced error
	}{
		"idle":       {edit: second(func(c *kernelController) { c.owner = "" })},
		"ours":       {edit: second(func(c *kernelController) { c.owner = owner })},
		"in use":     {edit: func(f *fabric) { f.Mount(disk.Device) }, gently: syscall.EBUSY},
		"owned":      {edit: second(func(c *kernelController) { c.owner = "stas" }), gently: ErrProtected},
		"boot":       {edit: second(func(c *kernelController) { c.boot = true }), gently: ErrProtected, forced: ErrProtected},
		"udev looks": {edit: func(f *fabric) { time.AfterFunc(settle/2, f.Mount(disk.Device)) }},
	} {
		t.Run(name, func(t *testing.T) {
			withArray(t, func(t *testing.T, f *fabric) {
				_, err := f.attach(f.portals(port1, port2))
				require.NoError(t, err)
				f.kernel.add(existing(me.NQN, volume(vol2, port1)))
				f.kernel.add(existing("nqn.2026-01.org.example:other-host", volume(vol1, port1)))
				c.edit(f)
				for i, want := range []error{c.gently, c.forced} {
					require.ErrorIs(t, f.detach(DetachConfig{NQN: vol1, Host: me.NQN, Force: i == 1}), want)
					require.Len(t, f.kernel.connected(), map[bool]int{true: 2, false: 4}[want == nil])
				}
			})
		})
	}
}

// The quirky kernel refuses no duplicate, so only the lock keeps these apart.
func TestConcurrentCallsNeverDouble(t *testing.T) {
	withArray(t, func(t *testing.T, f *fabric) {
		random := rand.New(rand.NewPCG(1, 2))
		var wg sync.WaitGroup
		for range 200 {
			delay, life, attaches := time.Duration(random.IntN(500))*time.Millisecond, time.Duration(random.IntN(200))*time.Millisecond, random.IntN(3) > 0
			wg.Go(func() {
				time.Sleep(delay)
				ctx, cancel := context.WithTimeout(f.ctx(), life)
				defer cancel()
				var err error
				if attaches {
					_, err = attach(ctx, f.portals(port1, port2), f.kernel)
				} else {
					err = detach(ctx, DetachConfig{NQN: vol1}, f.kernel)
				}
				assert.True(t, err == nil || errors.Is(err, context.DeadlineExceeded), err)
				all := slices.Sorted(slices.Values(f.kernel.connected()))
				assert.Equal(t, all, slices.Compact(slices.Clone(all)))
			})
		}
		wg.Wait()
		require.Greater(t, len(f.kernel.writes()), 20)
		require.NoError(t, f.detach(DetachConfig{NQN: vol1}))
		pass(time.Minute)
		require.Empty(t, f.kernel.connected())
	})
}

func TestAdoptedLossTimeout(t *testing.T) {
	withArray(t, func(t *testing.T, f *fabric) {
		for addr, owner := range map[string]string{port1: "", port2: "stas"} {
			c := existing(me.NQN, volume(vol1, addr))
			c.lossTimeout, c.owner = 10*time.Minute, owner
			f.kernel.add(c)
		}
		cfg := f.portals(port1, port2)
		got, err := f.attach(cfg)
		require.NoError(t, err)
		require.Equal(t, 10*time.Minute, got.Paths[0].Controller.LossTimeout)
		require.Empty(t, f.kernel.attributes())

		cfg.Options.OverrideLossTimeout = true
		_, err = f.attach(cfg)
		require.NoError(t, err)
		f.serve(ddcA, volume(vol1, port1), volume(vol1, port2))
		c := f.connect(f.view(Config{Static: static(ddcA)}), with(Options{OverrideLossTimeout: true, LossTimeout: time.Hour}))
		pass(time.Minute)
		name := got.Paths[0].Controller.Name
		require.Equal(t, []string{name + " ctrl_loss_tmo=-1", name + " ctrl_loss_tmo=3600"}, f.kernel.attributes())
		require.Equal(t, 10*time.Minute, c.Connections()[1].LossTimeout)
	})
}

func TestRefreshAndDisconnect(t *testing.T) {
	withArray(t, func(t *testing.T, f *fabric) {
		var allow atomic.Bool
		k, ctx := f.kernel, t.Context()
		require.ErrorIs(t, rescan(ctx, k, vol1), errNoLivePath)
		f.serve(ddcA, volume(vol1, port1), volume(vol1, port2))
		c := f.connect(f.view(Config{Static: static(ddcA)}), ConnectConfig{Allow: func(Path) bool { return allow.Load() }})
		pass(time.Second)
		allow.Store(true)
		require.NoError(t, c.Refresh(ctx))
		pass(2 * minScan)
		require.Equal(t, []Namespace{disk}, c.Connections()[1].Namespaces)

		f.setVolumes(Namespace{UUID: disk.UUID, Size: 2 * disk.Size})
		require.NoError(t, c.Refresh(ctx))
		all, err := list(k)
		require.NoError(t, err)
		require.Len(t, c.Connections(), 2)
		for i, conn := range c.Connections() {
			require.Equal(t, 2*disk.Size, conn.Namespaces[0].Size)
			require.Equal(t, conn.Namespaces, all[i].Namespaces)
		}

		require.ErrorIs(t, c.Disconnect(ctx, vol1), fabrics.ErrInvalid)
		require.Len(t, k.connected(), 2)
		allow.Store(false)
		require.NoError(t, c.Disconnect(ctx, vol1))
		require.Empty(t, c.Connections())
		pass(time.Minute)
		require.Empty(t, k.connected())
		c.Close()
		require.ErrorIs(t, c.Refresh(ctx), net.ErrClosed)
	})
}

func TestPruneSparesTheBootDisk(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		s := f.serve(ddcA, volume(vol1, port1))
		c := f.connect(f.view(Config{Static: static(ddcA)}), ConnectConfig{Prune: true})
		errs := record(c.Watch(t.Context()))
		pass(time.Second)
		f.kernel.show("nvme0", func(c *kernelController) { c.boot = true })
		require.NoError(t, s.SetEntries(nil))
		pass(10 * time.Minute)
		require.Len(t, f.kernel.connected(), 1)
		require.ErrorIs(t, errs()[0], ErrProtected)
	})
}
