package target_test

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/nvme/rdmatest"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

// An array is a server at one address.
type array struct {
	*target.Server
	t      *testing.T
	fabric *offloadtest.Fabric
	dev    *offload.Device
	port   fabrics.Entry
}

func newArray(t *testing.T, cfg target.ServerConfig) *array {
	a := &array{t: t, fabric: offloadtest.NewFabric()}
	a.dev = openDevice(t, a.fabric)
	cfg.MaxKeepAlive = rdmatest.KeepAlive
	var err error
	a.Server, err = target.NewServer(a.dev, cfg)
	require.NoError(t, err)
	t.Cleanup(func() { a.Close() })
	a.port, err = a.Listen(netip.MustParseAddrPort("192.0.2.1:4420"))
	require.NoError(t, err)
	return a
}

// simulateArray runs f on simulated time, and checks that nothing is left afterwards.
func simulateArray(t *testing.T, cfg target.ServerConfig, f func(*testing.T, *array)) {
	synctest.Test(t, func(t *testing.T) {
		a := newArray(t, cfg)
		f(t, a)
		assert.NoError(t, a.Close())
		a.requireIdle()
	})
}

// requireIdle checks that the device has only the SRQ of the admin queues.
func (a *array) requireIdle() {
	a.t.Helper()
	synctest.Wait()
	stats := a.dev.Stats()
	require.LessOrEqual(a.t, max(stats.SRQs, stats.Regions), 1)
	require.Zero(a.t, stats.Backends+stats.QPs)
}

func volumeNQN(i int) fabrics.NQN { return fabrics.NQN(fmt.Sprint("nqn.2026-01.org.example:vol", i)) }

// A volume is a subsystem with a thin disk as namespace 1.
type volume struct {
	*target.Subsystem
	*thinDisk
}

// add adds volume i, by default for alice and bob.
func (a *array) add(i int, cfg target.SubsystemConfig) volume {
	a.t.Helper()
	d := newThinDisk(a.t, diskSize)
	cfg.NQN, cfg.Drives = volumeNQN(i), []target.Drive{d.drive}
	if cfg.Hosts == nil {
		cfg.Hosts = []fabrics.NQN{alice, bob}
	}
	s, err := a.AddSubsystem(cfg)
	require.NoError(a.t, err)
	return volume{s, d}
}

func (a *array) host(nqn, subsystem fabrics.NQN) rdmatest.Host {
	return rdmatest.Host{T: a.t, Fabric: a.fabric, Addr: a.port.Addr, Identity: fabrics.HostFor(nqn), Subsystem: subsystem}
}

// events returns what a watcher that starts now is told of one kind.
func (a *array) events(kind target.EventKind) (events []target.Event) {
	synctest.Wait()
	ctx, cancel := context.WithTimeout(a.t.Context(), time.Millisecond)
	defer cancel()
	for event, err := range a.Watch(ctx) {
		require.NoError(a.t, err)
		if event.Kind == kind {
			events = append(events, event)
		}
	}
	return events
}

func discover(t *testing.T, admin rdmatest.Queue) []fabrics.Entry {
	page, err := nvme.LogReader{Chunk: 4096, Get: func(get nvme.GetLog, b []byte) error {
		admin.Must(get.SQE(), b)
		return nil
	}}.Read(nvme.LogDiscovery, 0)
	require.NoError(t, err)
	log, err := nvme.ParseLog(page)
	require.NoError(t, err)
	return log.Entries
}

func TestBadServer(t *testing.T) {
	simulateArray(t, target.ServerConfig{SRQ: offload.SRQConfig{MaxNamespaces: 1}}, func(t *testing.T, a *array) {
		for want, cfg := range map[string]target.ServerConfig{
			"SRQ.Staging": {SRQ: offload.SRQConfig{Staging: new(offload.Region)}},
			"StagingSize": {StagingSize: 4096},
			"CapsuleSize": {SRQ: offload.SRQConfig{CapsuleSize: 100}},
		} {
			_, err := target.NewServer(a.dev, cfg)
			assert.ErrorIs(t, err, syscall.EINVAL)
			assert.ErrorContains(t, err, want)
		}
		v := a.add(1, target.SubsystemConfig{})
		for want, cfg := range map[error]target.SubsystemConfig{
			fabrics.ErrInvalid: {},
			syscall.EEXIST:     {NQN: v.NQN()},
			syscall.EINVAL:     {NQN: volumeNQN(2), ANA: map[uint32]fabrics.ANAState{1: ""}},
			syscall.ENOMEM:     {NQN: volumeNQN(2), Drives: []target.Drive{newDisk(t).drive}},
		} {
			_, err := a.AddSubsystem(cfg)
			assert.ErrorIs(t, err, want)
		}
		assert.Same(t, v.Subsystem, a.Subsystem(v.NQN()))
		assert.Nil(t, a.Subsystem(volumeNQN(2)))
		assert.ErrorIs(t, a.RemoveSubsystem(t.Context(), volumeNQN(2)), syscall.ENOENT)
	})
}

func TestSubsystemsComeAndGo(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		discoverer := func(nqn fabrics.NQN) rdmatest.Queue {
			admin, _ := a.host(nqn, fabrics.DiscoveryNQN).Admin()
			admin.Must(nvme.SetFeature(nvme.FeatureEvents, uint32(nvme.MaskDiscovery)), nil)
			return admin
		}
		steady := a.add(1, target.SubsystemConfig{})
		_, steadyIO := a.host(bob, steady.NQN()).Connect()
		aliceLog, bobLog := discoverer(alice), discoverer(bob)
		aliceEvent, bobEvent := requestEvent(t, aliceLog), requestEvent(t, bobLog)

		v := a.add(2, target.SubsystemConfig{Hosts: []fabrics.NQN{alice}})
		assert.True(t, ended(aliceEvent))
		assert.Equal(t, append(steady.Entries(), v.Entries()...), discover(t, aliceLog))
		assert.Equal(t, steady.Entries(), discover(t, bobLog))
		_, err := a.fabric.Connect(t.Context(), v.Entries()[0], fabrics.HostFor(bob))
		assert.ErrorIs(t, err, offload.Status(nvme.StatusConnectHost|nvme.DNR))
		admin, io := a.host(alice, v.NQN()).Connect()
		works(t, io, 1)
		assert.Equal(t, v.NQN(), a.events(target.HostConnected)[1].Subsystem)

		aliceEvent = requestEvent(t, aliceLog)
		v.set(time.Second, nil)
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		require.ErrorIs(t, a.RemoveSubsystem(ctx, v.NQN()), context.Canceled)
		assert.True(t, ended(admin) && ended(io) && ended(aliceEvent))
		assert.Equal(t, steady.Entries(), discover(t, aliceLog))
		_, err = a.AddSubsystem(target.SubsystemConfig{NQN: v.NQN()})
		assert.ErrorIs(t, err, syscall.EEXIST)
		require.NoError(t, a.RemoveSubsystem(t.Context(), v.NQN()))
		assert.Equal(t, 1, v.synced())
		assert.Zero(t, v.drive.Stats().Queues)
		for _, err := range []error{
			v.SetHosts(nil), v.AddNamespace(target.Namespace{}), v.RemoveNamespace(t.Context(), 1), v.SetANAState(t.Context(), 1, fabrics.ANAOptimized),
		} {
			assert.ErrorIs(t, err, net.ErrClosed)
		}

		assert.False(t, ended(bobEvent))
		works(t, steadyIO, 1)
		assert.EqualValues(t, 2, a.Stats().Offload.Writes)
		a.add(2, target.SubsystemConfig{})
	})
}

func TestDiscoveryLogInAnyPieces(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		_, err := a.Listen(netip.MustParseAddrPort("192.0.2.2:4420"))
		require.NoError(t, err)
		entries := append(a.add(1, target.SubsystemConfig{}).Entries(), a.add(2, target.SubsystemConfig{}).Entries()...)
		require.Len(t, entries, 4)
		admin, _ := a.host(alice, fabrics.DiscoveryNQN).Admin()
		want := append(nvme.MarshalLog(4, 0, entries), make([]byte, 1500)...)
		for offset := uint64(0); offset <= 5*1024; offset += 160 {
			require.Equal(t, want[offset:][:1500], getLog(admin, nvme.GetLog{ID: nvme.LogDiscovery, Offset: offset, Len: 1500}), offset)
		}
		_, status := admin.Try(nvme.GetLog{ID: nvme.LogDiscovery, Offset: 5*1024 + 4, Len: 4}.SQE(), make([]byte, 4))
		assert.Equal(t, nvme.StatusInvalidField, status)
	})
}

func TestEachSubsystemHasItsSecrets(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		vaults := []*vault{newVault(), newVault()}
		for i, own := range vaults {
			v := a.add(i, target.SubsystemConfig{Credentials: own.lookup})
			_, err := a.fabric.ConnectWith(t.Context(), v.Entries()[0], fabrics.HostFor(alice), vaults[1-i].lookup)
			assert.ErrorIs(t, err, fabrics.ErrAuthentication)
			asked(t, a.host(alice, v.NQN()), 0, nvme.DynamicController)
			assert.Zero(t, v.drive.Stats().Queues, "a host without proof leaves it idle")
			h, err := a.fabric.ConnectWith(t.Context(), v.Entries()[0], fabrics.HostFor(alice), own.lookup)
			require.NoError(t, err)
			defer h.Close()
			assert.Zero(t, write(t, h.IO))
		}
	})
}

func TestIdleBetweenHosts(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		v := a.add(1, target.SubsystemConfig{})
		for round := 1; round <= 3; round++ {
			a.requireIdle()
			admin, io := a.host(alice, v.NQN()).Connect()
			works(t, io, 1)
			assert.EqualValues(t, round, getLog(admin, nvme.GetLog{ID: nvme.LogHealth, Len: 512})[80], "writes")
			admin.Close()
			synctest.Wait()
			assert.Equal(t, round, v.synced())
			assert.Zero(t, v.drive.Stats().Queues)
		}

		// What a host writes during the flush for the one before it is flushed too.
		v.set(time.Second, nil)
		admin, _ := a.host(alice, v.NQN()).Connect()
		admin.Close()
		synctest.Wait()
		v.set(0, nil)
		admin, io := a.host(bob, v.NQN()).Connect()
		works(t, io, 1)
		admin.Close()
		time.Sleep(time.Second)
		a.requireIdle()
		assert.Equal(t, 5, v.synced())

		v.set(0, syscall.EIO)
		admin, _ = a.host(alice, v.NQN()).Connect()
		admin.Close()
		a.requireIdle()
		assert.ErrorIs(t, a.RemoveSubsystem(t.Context(), v.NQN()), nvme.StatusWriteFault, "the owner learns of lost writes")
	})
}

// A busyDrive makes no queue while it has an error.
type busyDrive struct {
	*softdrive.Drive
	err error
}

func (d *busyDrive) CreateQueue(depth int) (offload.BackendConfig, error) {
	if d.err != nil {
		return offload.BackendConfig{}, d.err
	}
	return d.Drive.CreateQueue(depth)
}

func TestDrivesAtTheFirstHost(t *testing.T) {
	simulateArray(t, target.ServerConfig{}, func(t *testing.T, a *array) {
		v := a.add(1, target.SubsystemConfig{})
		busy, gone := &busyDrive{newDisk(t).drive, syscall.EBUSY}, newDisk(t).drive
		require.NoError(t, v.AddNamespace(target.Namespace{ID: 2, Drive: busy}))
		require.NoError(t, v.AddNamespace(target.Namespace{ID: 3, Drive: gone}))
		gone.Unplug()

		// A shortage must not look like a namespace that has been deleted.
		_, err := a.fabric.Connect(t.Context(), v.Entries()[0], fabrics.HostFor(alice))
		assert.ErrorIs(t, err, offload.Status(nvme.StatusConnectBusy))
		assert.ErrorIs(t, a.events(target.HostRefused)[0].Err, syscall.EBUSY)
		a.requireIdle()

		busy.err = nil
		admin, io := a.host(alice, v.NQN()).Connect()
		works(t, io, 1)
		assert.Equal(t, []uint32{1, 2}, nvme.ParseNamespaceList(identify(admin, nvme.CNSActiveNamespaces, 0)))
		failed := a.events(target.NamespaceFailed)
		require.Len(t, failed, 1)
		assert.Equal(t, v.NQN(), failed[0].Subsystem)
		assert.ErrorIs(t, failed[0].Err, syscall.ENODEV)
		assert.NoError(t, v.RemoveNamespace(t.Context(), 3))
	})
}

func TestHostPastTheLimits(t *testing.T) {
	cfg := target.ServerConfig{MaxControllers: 3, SRQ: offload.SRQConfig{MaxQPs: 3}}
	simulateArray(t, cfg, func(t *testing.T, a *array) {
		full, other := a.add(1, target.SubsystemConfig{}), a.add(2, target.SubsystemConfig{})
		h, ask := a.host(alice, full.NQN()), nvme.SetFeature(nvme.FeatureQueues, 7<<16|7)
		first, _ := h.Admin()
		second, id := h.Admin()
		assert.EqualValues(t, 1<<16|1, first.Must(ask, nil), "one queue is kept for the second")
		assert.Zero(t, second.Must(ask, nil))
		works(t, h.IO(id, 1), 1)

		refused := func(v volume, limit string) {
			_, err := a.fabric.Connect(t.Context(), v.Entries()[0], fabrics.HostFor(bob))
			assert.ErrorIs(t, err, offload.Status(nvme.StatusConnectBusy))
			events := a.events(target.HostRefused)
			last := events[len(events)-1]
			assert.Equal(t, []fabrics.NQN{v.NQN(), bob}, []fabrics.NQN{last.Subsystem, last.Host.NQN})
			assert.ErrorIs(t, last.Err, syscall.ENOMEM)
			assert.ErrorContains(t, last.Err, limit)
		}
		refused(full, "MaxQPs")
		a.host(bob, other.NQN()).Connect()
		for range 70 {
			refused(other, "MaxControllers")
		}
		assert.Len(t, a.events(target.HostRefused), 64)

		first.Close()
		synctest.Wait()
		_, io := a.host(bob, full.NQN()).Connect()
		works(t, io, 1)
	})
}

func TestTemperatureThresholds(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		admin, _ := r.host(alice).Admin()
		assert.Equal(t, []byte{0x57, 1, 0x75, 1}, identify(admin, nvme.CNSController, 0)[266:270])
		assert.EqualValues(t, 0x157, admin.Must(getFeature(4, 0), nil))
		assert.Zero(t, admin.Must(getFeature(4, 1<<20), nil))
	})
}
