package target_test

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/internal/identity"
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/nvme/rdmatest"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	subsystem fabrics.NQN = "nqn.2026-01.org.example:vol1"
	alice     fabrics.NQN = "nqn.2026-01.org.example:alice"
	bob       fabrics.NQN = "nqn.2026-01.org.example:bob"
	stranger  fabrics.NQN = "nqn.2026-01.org.example:stranger"

	diskSize = 512 << 10
	driveID  = 42
)

// A rig is a target with namespace 1, which alice and bob may use.
type rig struct {
	*target.Target
	t      *testing.T
	fabric *offloadtest.Fabric
	dev    *offload.Device
	entry  fabrics.Entry
	disk   *disk
}

// simulate runs f on simulated time.
func simulate(t *testing.T, cfg target.Config, f func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, fabric: offloadtest.NewFabric()}
		r.dev = openDevice(t, r.fabric)
		cfg.NQN = subsystem
		cfg.MaxKeepAlive = cmp.Or(cfg.MaxKeepAlive, rdmatest.KeepAlive)
		if !cfg.AnyHost {
			cfg.Hosts = []fabrics.NQN{alice, bob}
		}
		var err error
		r.Target, err = target.New(r.dev, cfg)
		require.NoError(t, err)
		t.Cleanup(func() {
			assert.NoError(t, r.Close())
			assert.Zero(t, r.disk.drive.Stats().Queues)
		})
		r.disk = r.add(1)
		r.entry, err = r.Listen(netip.MustParseAddrPort("192.0.2.1:4420"))
		require.NoError(t, err)
		f(t, r)
	})
}

func openDevice(t *testing.T, fabric *offloadtest.Fabric) *offload.Device {
	dev, err := fabric.Open(offload.Config{Provider: offload.Software})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, errors.Join(dev.Close(), fabric.Close())) })
	return dev
}

func (r *rig) host(nqn fabrics.NQN) rdmatest.Host {
	return rdmatest.Host{T: r.t, Fabric: r.fabric, Addr: r.entry.Addr, Identity: fabrics.HostFor(nqn), Subsystem: subsystem}
}

func (r *rig) discoverer(nqn fabrics.NQN) rdmatest.Host {
	h := r.host(nqn)
	h.Subsystem = fabrics.DiscoveryNQN
	return h
}

// add serves a new drive as namespace id.
func (r *rig) add(id uint32) *disk {
	d := newDisk(r.t)
	require.NoError(r.t, r.AddNamespace(target.Namespace{ID: id, Drive: d.drive, DriveID: driveID}))
	return d
}

// watch returns a function that yields the events since its last call.
func (r *rig) watch() func() []target.Event {
	var mu sync.Mutex
	var events []target.Event
	go func() {
		for event, err := range r.Watch(r.t.Context()) {
			if err != nil {
				event.Err = err
			}
			mu.Lock()
			events = append(events, event)
			mu.Unlock()
		}
	}()
	return func() (got []target.Event) {
		synctest.Wait()
		mu.Lock()
		defer mu.Unlock()
		got, events = events, nil
		return got
	}
}

// A disk is a medium that can be slow, with a drive around it. The drive has a
// second namespace, with larger blocks.
type disk struct {
	*softdrive.Memory
	drive *softdrive.Drive

	mu    sync.Mutex
	delay time.Duration // of each write and sync
	syncs int
	err   error // of each sync
}

func newDisk(t *testing.T) *disk {
	d := &disk{Memory: softdrive.NewMemory(diskSize)}
	var err error
	d.drive, err = softdrive.New(softdrive.Config{Namespaces: []softdrive.Namespace{
		{ID: driveID, Medium: d, Size: diskSize},
		{ID: 1, Medium: softdrive.NewMemory(8192), Size: 8192, BlockSize: 4096, Identity: "small"},
	}})
	require.NoError(t, err)
	return d
}

func (d *disk) set(delay time.Duration, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.delay, d.err = delay, err
}

func (d *disk) dawdle() {
	d.mu.Lock()
	delay := d.delay
	d.mu.Unlock()
	time.Sleep(delay)
}

func (d *disk) WriteAt(p []byte, off int64) (int, error) {
	d.dawdle()
	return d.Memory.WriteAt(p, off)
}

func (d *disk) Sync() error {
	d.dawdle()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.syncs++
	return d.err
}

func (d *disk) synced() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.syncs
}

func (d *disk) bytes(n int) []byte {
	b := make([]byte, n)
	_, _ = d.ReadAt(b, 0)
	return b
}

func random(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

func start(t *testing.T, q rdmatest.Queue, r offloadtest.Request) *offloadtest.Call {
	t.Helper()
	call, err := q.Start(r)
	require.NoError(t, err)
	return call
}

func finish(t *testing.T, call *offloadtest.Call) (uint64, nvme.Status) {
	t.Helper()
	r, err := call.Wait(t.Context())
	require.NoError(t, err)
	return r.Result, nvme.Status(r.Status).Code()
}

// ended reports whether a call or a queue has, once all else has settled.
func ended(x interface{ Done() <-chan struct{} }) bool {
	synctest.Wait()
	select {
	case <-x.Done():
		return true
	default:
		return false
	}
}

// works checks that data can be written and read back.
func works(t *testing.T, io rdmatest.Queue, nsid uint32) {
	t.Helper()
	want, got := random(byte(nsid), 4096), make([]byte, 4096)
	require.Zero(t, io.Run(offloadtest.Write(nsid, 64, 8, want)))
	require.Zero(t, io.Run(offloadtest.Read(nsid, 64, 8, got)))
	require.Equal(t, want, got)
}

func TestBadConfig(t *testing.T) {
	dev := openDevice(t, offloadtest.NewFabric())
	for want, cfg := range map[string]target.Config{
		"NQN":            {NQN: "vol1"},
		"discovery":      {NQN: fabrics.DiscoveryNQN},
		"Serial":         {Serial: "123456789012345678901"},
		"Model":          {Model: "a\x1b[2J"},
		"AnyHost":        {AnyHost: true, Hosts: []fabrics.NQN{alice}},
		"allowed host":   {Hosts: []fabrics.NQN{""}},
		"MaxIOSize":      {SRQ: offload.SRQConfig{MaxIOSize: 4096}},
		"PageSize":       {SRQ: offload.SRQConfig{PageSize: 5000}},
		"Timeout":        {Timeout: time.Hour},
		"MaxKeepAlive":   {MaxKeepAlive: -1},
		"MaxControllers": {MaxControllers: -1},
		"MaxQueues":      {MaxQueues: 1 << 16},
		"QueueDepth":     {QueueDepth: 1},
		"identifiers":    {MinControllerID: 9, MaxControllerID: 8},
	} {
		_, err := target.New(dev, cfg)
		assert.ErrorContains(t, err, want)
	}
	assert.Zero(t, dev.Stats())
}

func TestZeroConfigIsStableAndAdmitsNobody(t *testing.T) {
	fabric := offloadtest.NewFabric()
	dev := openDevice(t, fabric)
	var names []fabrics.NQN
	for range 2 {
		tgt, err := target.New(dev, target.Config{})
		require.NoError(t, err)
		entry, err := tgt.Listen(netip.MustParseAddrPort("192.0.2.1:4420"))
		require.NoError(t, err)
		h := rdmatest.Host{T: t, Fabric: fabric, Addr: entry.Addr, Identity: fabrics.HostFor(alice), Subsystem: tgt.NQN()}
		fields, data := h.Fields(0, nvme.DynamicController)
		_, status := h.Dial(0).Try(fields.SQE(), data.Marshal())
		assert.Equal(t, nvme.StatusConnectHost, status)
		names = append(names, tgt.NQN())
		require.NoError(t, tgt.Close())
	}
	want := fabrics.DeriveUUID(identity.Machine(), "target", dev.Name()).NQN()
	assert.Equal(t, []fabrics.NQN{want, want}, names, "hosts have recorded it")
}

func TestDrivesSetTheNamespacesAndSizes(t *testing.T) {
	fabric := offloadtest.NewFabric()
	dev, plain := openDevice(t, fabric), newDisk(t).drive
	odd := func(f func(*offload.Volume)) *oddDrive { return &oddDrive{Drive: newDisk(t).drive, volume: f} }
	for maxIOSize, second := range map[int]target.Drive{
		1 << 20:  newDisk(t).drive,
		64 << 10: odd(func(v *offload.Volume) { v.MaxIOSize = 64 << 10 }),
	} {
		tgt, err := target.New(dev, target.Config{AnyHost: true, MaxKeepAlive: rdmatest.KeepAlive, Drives: []target.Drive{plain, second}})
		require.NoError(t, err)
		entry, err := tgt.Listen(netip.MustParseAddrPort("192.0.2.1:4420"))
		require.NoError(t, err)
		admin, io := rdmatest.Host{T: t, Fabric: fabric, Addr: entry.Addr, Identity: fabrics.HostFor(alice), Subsystem: entry.NQN}.Connect()
		assert.Equal(t, maxIOSize, 4096<<nvme.ParseController(identify(admin, nvme.CNSController, 0)).MDTS)
		assert.Equal(t, []uint32{1, 2, 3, 4}, nvme.ParseNamespaceList(identify(admin, nvme.CNSActiveNamespaces, 0)))
		works(t, io, 4) // the second drive's namespace 42
		require.NoError(t, tgt.Close())
	}

	for _, second := range []target.Drive{nil, plain, odd(func(v *offload.Volume) { v.PageSize = 8192 })} {
		_, err := target.New(dev, target.Config{Drives: []target.Drive{plain, second}})
		assert.ErrorIs(t, err, syscall.EINVAL)
		assert.Zero(t, plain.Stats().Queues)
	}
}

func TestClose(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		admin, io := r.host(alice).Connect()
		silent := r.host(bob).Dial(0)
		events := r.watch()
		require.Len(t, events(), 1)

		require.NoError(t, r.Close())
		assert.True(t, ended(admin) && ended(io) && ended(silent))
		assert.Equal(t, 1, r.disk.synced())
		stats := r.dev.Stats()
		assert.Zero(t, stats.QPs+stats.Backends+stats.Listeners)

		got := events()
		require.Len(t, got, 2)
		assert.Equal(t, target.HostDisconnected, got[0].Kind)
		_, err := r.Listen(r.entry.Addr)
		for _, err := range []error{
			got[1].Err, err, r.SetHosts(nil), r.RemoveNamespace(context.Background(), 1),
			r.AddNamespace(target.Namespace{ID: 2, Drive: r.disk.drive}),
		} {
			assert.ErrorIs(t, err, net.ErrClosed)
		}
	})
}

func TestDeviceClosedFirst(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		admin, _ := r.host(alice).Connect()
		require.NoError(t, r.dev.Close())
		assert.True(t, ended(admin))
		assert.Zero(t, r.Stats().Namespaces)
		got := r.watch()()
		require.Len(t, got, 2)
		assert.Equal(t, target.NamespaceFailed, got[0].Kind)
		assert.ErrorContains(t, got[1].Err, "no longer listening")
	})
}

func TestListenRefusesWildcards(t *testing.T) {
	simulate(t, target.Config{}, func(t *testing.T, r *rig) {
		for _, addr := range []string{"0.0.0.0:4420", "[::]:4420", "[::ffff:0.0.0.0]:1", "224.0.0.1:4420"} {
			_, err := r.Listen(netip.MustParseAddrPort(addr))
			assert.ErrorIs(t, err, syscall.EINVAL, addr)
		}
	})
}
