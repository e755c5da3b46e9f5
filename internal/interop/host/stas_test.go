//go:build interop && linux

package host_test

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/internal/interop/peer"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
)

// Where nvme-stas finds the examples.
var (
	ddcAddr = netip.MustParseAddrPort("192.0.2.1:8009")
	cdcAddr = netip.MustParseAddrPort("192.0.2.2:8009")
)

// hiddenPort is for a DDC that nvme-stas must know only through the CDC. It
// would keep the DDC's own log for days, and that would hide the CDC's faults.
const hiddenPort = "8010"

// testStas has everything that needs nvme-stas, which is slow to start. It
// remembers the logs of earlier subtests, so each uses volumes of its own.
func testStas(t *testing.T, r *rig) {
	stas := peer.StartStas(t, peer.StasConfig{Host: me, Link: link, Exclude: "trsvcid=" + hiddenPort})
	require.Regexp(t, "stacd .* is running", fmt.Sprint(host.Conflicts()))
	t.Run("DDC", func(t *testing.T) { testStasWithDDC(t, r.in(t), stas) })
	t.Run("CDC", func(t *testing.T) { testStasWithCDC(t, r.in(t), stas) })
	t.Run("Zones", func(t *testing.T) { testStasWithZones(t, r.in(t)) })
}

func testStasWithDDC(t *testing.T, r *rig, stas *peer.Stas) {
	v := r.volume("stas-direct", tcpPort)
	ddc := r.startDDC()
	disk := useDisk(v, stas, ddcAddr)

	disk.survives("ddc-stop", func() {
		require.Zero(t, ddc.Stop())
		ddc = r.startDDC()
	})
	disk.survives("ddc-crash", func() {
		ddc.Kill()
		ddc = r.startDDC()
	})
}

func testStasWithCDC(t *testing.T, r *rig, stas *peer.Stas) {
	v := r.volume("stas-central", tcpPort)
	state := filepath.Join(t.TempDir(), "cdc.db")
	startDDC := func() *lab.Process { return r.startDDC("-register", "push", "-port", hiddenPort) }
	cdc, ddc := r.startCDC("-state", state, "-start-hold", "0"), startDDC() // No disk is at stake yet.
	disk := useDisk(v, stas, cdcAddr)

	disk.survives("pushing-ddc-stop", func() {
		require.Zero(t, ddc.Stop())
		ddc = startDDC()
	})
	// The DDC is paused so that nvme-stas comes back to the CDC first.
	disk.survives("cdc-crash-with-state", func() {
		ddc.Signal(syscall.SIGSTOP)
		defer ddc.Signal(syscall.SIGCONT)
		cdc.Kill()
		reads := len(stas.LogSizes(cdcAddr))
		cdc = r.startCDC("-state", state)
		lab.Eventually(t, "the stored log to be read", func() bool { return len(stas.LogSizes(cdcAddr)) > reads })
	})
	disk.survives("cdc-stop-without-state", func() {
		ddc.Signal(syscall.SIGSTOP)
		defer ddc.Signal(syscall.SIGCONT)
		require.Zero(t, cdc.Stop())
		cdc = r.startCDC()
		// Waiting for nvme-stas itself could use up the CDC's hold on a slow machine.
		cdc.Expect("^advertising")
		time.Sleep(2 * time.Second)
	})
}

// A stasDisk is a volume that nvme-stas has connected, and that is being written.
type stasDisk struct {
	volume
	stas    *peer.Stas
	source  netip.AddrPort // the discovery controller that lists it
	written func()
}

func useDisk(v volume, stas *peer.Stas, source netip.AddrPort) stasDisk {
	v.await("tcp")
	dir := v.t.TempDir()
	v.Run("mkfs.ext4", "-q", v.device()) // The console will show that tmpfs lacks Write Zeroes, which is harmless.
	require.NoError(v.t, syscall.Mount(v.device(), dir, "ext4", 0, ""))
	v.t.Cleanup(func() {
		require.NoError(v.t, syscall.Unmount(dir, 0))
		v.Run("e2fsck", "-fn", v.file)
	})
	return stasDisk{v, stas, source, v.repeat(func(n int64) error {
		f, err := os.Create(filepath.Join(dir, fmt.Sprint(n%8)))
		if err != nil {
			return err
		}
		_, err = fmt.Fprintln(f, n)
		return errors.Join(err, f.Sync(), f.Close())
	})}
}

// survives checks that the disk keeps its connection and takes writes through
// an event, and that no log that nvme-stas reads meanwhile has lost an entry.
func (d stasDisk) survives(name string, event func()) {
	d.t.Helper()
	before, last := d.connections(), len(d.stas.LogSizes(d.source))-1
	require.GreaterOrEqual(d.t, last, 0, "nvme-stas has read no log from %v", d.source)
	start := time.Now()
	event()
	// Once it connects a new volume, nvme-stas has acted on every earlier log.
	d.rig.volume("stas-after-"+name, tcpPort).await("tcp")
	d.written()
	require.Equal(d.t, before, d.connections(), "after %s", name)
	sizes := d.stas.LogSizes(d.source)[last:]
	require.True(d.t, slices.IsSorted(sizes), "through %s, the logs had %v entries", name, sizes)
	d.t.Logf("%s took %v; the logs had %v entries", name, time.Since(start).Round(time.Millisecond), sizes)
}
