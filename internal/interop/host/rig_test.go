//go:build interop && linux

// Package host_test runs packages host and nvmet, and the examples built on
// them, against a real Linux kernel in a guest.
package host_test

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmet"
)

func TestMain(m *testing.M) { lab.Main(m, nil) }

const (
	prefix = "nqn.2026-01.org.example:"
	link   = "d0"

	// The target's ports.
	tcpPort  = 1 // 192.0.2.1:4420, by a wildcard
	rocePort = 2 // 192.0.2.1:4420
)

// A rig is a guest whose kernel is both target and host, since the NVMe
// transports use only the first network namespace.
type rig struct {
	*lab.Host
	t      testing.TB
	peer   *lab.Host // at the other end of the link
	target *nvmet.Target
}

func newRig(t testing.TB) *rig {
	lab.Configfs(t)
	lab.Modprobe(t, "nvmet_tcp", "nvmet_rdma", "nvme_tcp", "nvme_rdma", "crc32c_generic")
	r := &rig{Host: lab.Self(t), t: t, peer: lab.NewHost(t, "peer")}
	lab.Wire(r.Link(link, "192.0.2.1/24"), r.peer.Link("eth0", "192.0.2.2/24"))
	lab.SoftRoCE(t, "rxe0", link)
	var err error
	r.target, err = nvmet.Open(nvmet.Config{})
	require.NoError(t, err)
	r.port(tcpPort, fabrics.TCP, "0.0.0.0:4420")
	r.port(rocePort, fabrics.RoCE, "192.0.2.1:4420")
	return r
}

// in returns the rig for a subtest.
func (r *rig) in(t testing.TB) *rig { return &rig{r.For(t), t, r.peer.For(t), r.target} }

func (r *rig) port(id uint16, transport fabrics.Transport, addr string) {
	require.NoError(r.t, r.target.AddPort(nvmet.Port{ID: id, Transport: transport, Addr: netip.MustParseAddrPort(addr)}))
	r.t.Cleanup(func() { require.NoError(r.t, r.target.RemovePort(id)) })
}

// A volume is a subsystem with a file as its namespace.
type volume struct {
	*rig
	nqn  fabrics.NQN
	file string
}

// volume publishes a volume for any host until the test ends.
func (r *rig) volume(name string, ports ...uint16) volume { return r.volumeFor(nil, name, ports...) }

func (r *rig) volumeFor(hosts []fabrics.NQN, name string, ports ...uint16) volume {
	v := volume{r, fabrics.NQN(prefix + name), lab.WriteFile(r.t, "data", "")}
	require.NoError(r.t, os.Truncate(v.file, 16<<20))
	require.NoError(r.t, r.target.AddSubsystem(nvmet.Subsystem{
		NQN: v.nqn, AnyHost: hosts == nil, Hosts: hosts,
		Namespaces: []nvmet.Namespace{{ID: 1, Device: v.file, Buffered: true}},
	}))
	r.t.Cleanup(func() {
		v.disconnect()
		require.NoError(r.t, r.target.RemoveSubsystem(v.nqn))
	})
	for _, port := range ports {
		require.NoError(r.t, r.target.Publish(port, v.nqn))
	}
	return v
}

func attr(elem ...string) string {
	b, _ := os.ReadFile(filepath.Join(elem...))
	return strings.TrimSpace(string(b))
}

// controllers returns the sysfs directories of the connections to a subsystem.
func controllers(nqn fabrics.NQN) []string {
	dirs, _ := filepath.Glob("/sys/class/nvme/*")
	return slices.DeleteFunc(dirs, func(dir string) bool { return attr(dir, "subsysnqn") != string(nqn) })
}

// connections describes each connection to v as "transport name cntlid".
func (v volume) connections() (all []string) {
	for _, dir := range controllers(v.nqn) {
		all = append(all, fmt.Sprint(attr(dir, "transport"), " ", filepath.Base(dir), " ", attr(dir, "cntlid")))
	}
	slices.Sort(all)
	return all
}

func (v volume) disconnect() {
	for _, dir := range controllers(v.nqn) {
		if err := os.WriteFile(dir+"/delete_controller", []byte("1"), 0); !errors.Is(err, fs.ErrNotExist) {
			require.NoError(v.t, err)
		}
	}
}

// device returns v's block device, or "".
func (v volume) device() string {
	dirs, _ := filepath.Glob("/sys/class/nvme-subsystem/*/nvme*n*")
	for _, dir := range dirs {
		name := "/dev/" + filepath.Base(dir)
		if _, err := os.Stat(name); err == nil && attr(filepath.Dir(dir), "subsysnqn") == string(v.nqn) {
			return name
		}
	}
	return ""
}

// await waits for v's block device and one live connection over each of the
// transports, given in order, and then checks that the device works.
func (v volume) await(transports ...string) {
	v.t.Helper()
	lab.Eventually(v.t, fmt.Sprint(v.nqn, " over ", transports), func() bool {
		var live []string
		for _, dir := range controllers(v.nqn) {
			if attr(dir, "state") == "live" {
				live = append(live, attr(dir, "transport"))
			}
		}
		slices.Sort(live)
		return slices.Equal(live, transports) && v.device() != ""
	})
	require.NoError(v.t, v.roundTrip(v.device(), 0))
}

// roundTrip writes a random block past the page cache, and finds it again both
// through the device and in the target's file.
func (v volume) roundTrip(device string, offset int64) error {
	const size = 16 << 10
	buf, err := unix.Mmap(-1, 0, 2*size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Munmap(buf) }()
	want, got := buf[:size], buf[size:]
	_, _ = rand.Read(want)
	for _, step := range []struct {
		file  string
		flags int
		io    func(*os.File, []byte, int64) (int, error)
		buf   []byte
	}{
		{device, os.O_WRONLY | unix.O_DIRECT, (*os.File).WriteAt, want},
		{device, os.O_RDONLY | unix.O_DIRECT, (*os.File).ReadAt, got},
		{v.file, os.O_RDONLY, (*os.File).ReadAt, got},
	} {
		clear(got)
		f, err := os.OpenFile(step.file, step.flags, 0)
		if err != nil {
			return err
		}
		_, err = step.io(f, step.buf, offset)
		if err = errors.Join(err, f.Close()); err != nil {
			return err
		}
		if !bytes.Equal(step.buf, want) {
			return fmt.Errorf("%s does not hold what was written", step.file)
		}
	}
	return nil
}

// line is a pattern for a line of the host example about v.
func (v volume) line(event, rest string) string {
	return "^" + event + `: "` + regexp.QuoteMeta(string(v.nqn)) + `" .*` + rest
}
