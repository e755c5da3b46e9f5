//go:build interop && linux

package target

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const (
	subsystemNQN fabrics.NQN = "nqn.2026-01.org.example:vol1"
	hostNQN      fabrics.NQN = "nqn.2026-01.org.example:host1"
)

// A controller is one of the kernel's, by its directory in sysfs.
type controller struct {
	t   testing.TB
	dir string
}

// connect has the kernel connect, as nvme-cli does but without its start-up.
// The keep-alive timeout is long because the machine may be slow. Linux 6.12
// refuses a host identifier, its default too, that goes with another NQN.
func connect(t testing.TB, nqn fabrics.NQN, port uint16, options ...string) controller {
	t.Helper()
	f, err := os.OpenFile("/dev/nvme-fabrics", os.O_RDWR, 0)
	require.NoError(t, err)
	defer f.Close()
	_, err = fmt.Fprintf(f, "transport=rdma,traddr=%s,trsvcid=%d,nqn=%s,hostnqn=%s,hostid=%v,keep_alive_tmo=60,reconnect_delay=1,%s",
		targetIP, port, nqn, hostNQN, fabrics.HostFor(hostNQN).ID, strings.Join(options, ","))
	require.NoError(t, err)
	answer := make([]byte, 100)
	n, err := f.Read(answer)
	require.NoError(t, err)
	var instance int
	_, err = fmt.Sscanf(string(answer[:n]), "instance=%d", &instance)
	require.NoError(t, err)
	return adopt(t, fmt.Sprintf("/sys/class/nvme/nvme%d", instance))
}

func adopt(t testing.TB, dir string) controller {
	t.Cleanup(func() { _ = os.WriteFile(dir+"/delete_controller", []byte("1"), 0) }) // if the test has not
	return controller{t, dir}
}

// findController waits for the controller whose attribute has the given value.
func findController(t testing.TB, attribute, value string) controller {
	t.Helper()
	var found string
	lab.Eventually(t, "a controller with "+attribute+" "+value, func() bool {
		dirs, _ := filepath.Glob("/sys/class/nvme/nvme*")
		for _, dir := range dirs {
			if read(dir, attribute) == value {
				found = dir
			}
		}
		return found != ""
	})
	return adopt(t, found)
}

// read returns an attribute in sysfs, or "".
func read(elem ...string) string {
	b, _ := os.ReadFile(filepath.Join(elem...))
	return strings.TrimSpace(string(b))
}

func (c controller) device() string { return "/dev/" + filepath.Base(c.dir) }

func (c controller) disconnect() { write(c.t, c.dir+"/delete_controller", "1") }

// findDisk returns the block device of a namespace, or "".
func (c controller) findDisk(nsid uint32) string {
	dirs, _ := filepath.Glob("/sys/block/nvme*")
	for _, dir := range dirs {
		if read(dir, "nsid") != fmt.Sprint(nsid) || read(dir, "hidden") != "0" ||
			read(dir, "device/subsysnqn") != read(c.dir, "subsysnqn") {
			continue
		}
		if f, err := os.Open("/dev/" + filepath.Base(dir)); err == nil {
			f.Close()
			return f.Name()
		}
	}
	return ""
}

// disk waits for the block device of a namespace.
func (c controller) disk(nsid uint32) (path string) {
	c.t.Helper()
	lab.Eventually(c.t, fmt.Sprintf("namespace %d of %s", nsid, c.dir), func() bool {
		path = c.findDisk(nsid)
		return path != ""
	})
	return path
}

// fioJob is what the tests read of fio's report.
type fioJob struct {
	Name  string `json:"jobname"`
	Error int
	Read  struct {
		Bytes int64 `json:"io_bytes"`
		IOPS  float64
	}
	Write struct{ IOPS float64 }
}

// fio runs jobs at depth 32, past the page cache.
func fio(t testing.TB, args ...string) []fioJob {
	t.Helper()
	out := filepath.Join(t.TempDir(), "report")
	cmd := lab.Self(t).Command("fio", append([]string{
		"--output-format=json", "--output=" + out, "--thread", "--ioengine=libaio", "--direct=1", "--iodepth=32",
	}, args...)...)
	text, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s\n%s", text, read(out))
	var report struct{ Jobs []fioJob }
	require.NoError(t, json.Unmarshal([]byte(read(out)), &report))
	return report.Jobs
}

// verifyWithFio writes and verifies blocks of 512 bytes to 1 MiB, in the first
// 48 MiB of a disk. Every fixed size has at least 32 blocks, to fill the queue.
func verifyWithFio(t *testing.T, disk string, options ...string) (verified int64) {
	t.Helper()
	args := []string{"--filename=" + disk, "--rw=randwrite", "--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0", "--end_fsync=1"}
	args = append(args, options...)
	jobs := [][]string{
		{"--name=512", "--bs=512", "--offset=0", "--size=128k"},
		{"--name=4k", "--bs=4k", "--offset=1m", "--size=1m"},
		{"--name=64k", "--bs=64k", "--offset=2m", "--size=4m"},
		{"--name=mixed", "--bsrange=512-1m", "--offset=8m", "--size=8m"},
		{"--name=1m", "--bs=1m", "--offset=16m", "--size=32m"},
	}
	for _, job := range jobs {
		args = append(append(args, job...), "--stonewall")
	}
	report := fio(t, args...)
	require.Len(t, report, len(jobs))
	for _, job := range report {
		require.Zero(t, job.Error, job.Name)
		verified += job.Read.Bytes
	}
	require.Greater(t, verified, int64(45<<20))
	return verified
}

// direct opens a disk past the page cache, with an aligned buffer.
func direct(t testing.TB, disk string, size int) (*os.File, []byte) {
	t.Helper()
	f, err := os.OpenFile(disk, os.O_RDWR|unix.O_DIRECT, 0)
	require.NoError(t, err)
	b, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	require.NoError(t, err)
	t.Cleanup(func() {
		f.Close()
		require.NoError(t, unix.Munmap(b))
	})
	return f, b
}

func random(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}
