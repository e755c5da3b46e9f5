//go:build interop && linux

package target

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

func TestMain(m *testing.M) { lab.Main(m, nil) }

// The guest's drives.
const (
	fastDrive = "0000:00:10.0" // 64 MiB, with a controller memory buffer
	slowDrive = "0000:00:11.0" // one write a second
	metaDrive = "0000:00:12.0" // namespace 1 has metadata, and 2 has 4 KiB blocks
)

func machine(t *testing.T) lab.Guest {
	image := func(id, options string) []string {
		file := lab.WriteFile(t, id, "")
		require.NoError(t, os.Truncate(file, 1<<20))
		return []string{"-drive", "if=none,format=raw,id=" + id + ",file=" + file + options}
	}
	return lab.Guest{
		Timeout:    9 * time.Minute,
		KernelArgs: []string{"intel_iommu=on", "iommu=pt", "loglevel=2", "rcupdate.rcu_expedited=1"},
		QEMUArgs: slices.Concat(
			[]string{"-device", "intel-iommu,intremap=on"},
			lab.NVMeDrive(t, "FAST", 64<<20, "addr=10.0", "cmb_size_mb=4"),
			image("slow", ",throttling.iops-write=1"),
			[]string{"-device", "nvme,serial=SLOW,addr=11.0,drive=slow"},
			image("meta", ""), image("large", ",discard=unmap"),
			[]string{
				"-device", "nvme,serial=META,addr=12.0,msix_qsize=2,max_ioqpairs=4",
				"-device", "nvme-ns,nsid=1,drive=meta,ms=8",
				"-device", "nvme-ns,nsid=2,drive=large,logical_block_size=4096,physical_block_size=4096",
			},
		),
	}
}

// TestGuest has every check in one boot.
func TestGuest(t *testing.T) {
	lab.Require(t, "nvme", "fio", "mkfs.ext4", "e2fsck", "rdma", "blkdiscard", "losetup")
	programs := examples{lab.Build(t, "examples/offload", "-tags=ibverbs"), lab.Build(t, "examples/host")}
	if !lab.InGuest(t, machine(t)) {
		return
	}
	startFabric(t)
	lab.Modprobe(t, "vfio-pci", "vfio_iommu_type1", "ext4", "crc32c_generic")
	for _, address := range []string{fastDrive, slowDrive, metaDrive} {
		bind(t, address, "vfio-pci")
	}
	lab.Modprobe(t, "nvme")

	t.Run("DriveRefusals", testDriveRefusals)
	t.Run("DriveQueues", testDriveQueues)
	t.Run("DriveCMB", testDriveCMB)
	t.Run("DriveLateWrite", testDriveLateWrite)
	t.Run("DriveDiscard", testDriveDiscard)
	t.Run("DriveTakenBack", testDriveTakenBack)
	t.Run("Admin", testAdmin)
	t.Run("File", testFile)
	t.Run("FileSystem", testFileSystem)
	t.Run("Cycles", testCycles)
	t.Run("BlockDeviceDiscard", testBlockDeviceDiscard)
	t.Run("SubsystemsComeAndGo", testSubsystemsComeAndGo)
	t.Run("PathsSwap", testPathsSwap)
	t.Run("ExampleVolumes", programs.testVolumes)
	t.Run("ExampleRefusals", programs.testRefusals)
	t.Run("ExampleDrive", programs.testDrive)
	t.Run("ExampleAuthentication", programs.testAuthentication)
	t.Run("KernelKeys", testKernelKeys)
	t.Run("ExampleDiscovered", programs.testDiscovered)
}

const (
	link     = "d0"
	device   = "rxe0"
	targetIP = "192.0.2.1"
)

func startFabric(t testing.TB) {
	lab.Veth(t, link, targetIP+"/24")
	lab.Self(t).Run("ip", "link", "set", link, "mtu", "9000")
	lab.SoftRoCE(t, device, link)
	lab.Modprobe(t, "nvme-rdma")
}

func pciPath(address string, elem ...string) string {
	return filepath.Join(append([]string{"/sys/bus/pci/devices", address}, elem...)...)
}

// driverOf returns "." if the function has none.
func driverOf(address string) string {
	driver, _ := os.Readlink(pciPath(address, "driver"))
	return filepath.Base(driver)
}

// bind does the operator's part.
func bind(t testing.TB, address, driver string) {
	t.Helper()
	if driverOf(address) != "." {
		write(t, pciPath(address, "driver/unbind"), address)
	}
	write(t, pciPath(address, "driver_override"), driver)
	write(t, "/sys/bus/pci/drivers_probe", address)
	require.Equal(t, driver, driverOf(address))
}

func write(t testing.TB, file, text string) {
	t.Helper()
	require.NoError(t, os.WriteFile(file, []byte(text), 0o644))
}
