//go:build interop && linux

package host_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmet"
)

const (
	configfs = "/sys/kernel/config/nvmet"

	livePortal, secondPortal = "192.0.2.1:4420", "127.0.0.1:4420" // both of tcpPort
)

// deadPortal returns an address whose packets vanish.
func (r *rig) deadPortal() string {
	r.Run("ip", "neighbour", "replace", "192.0.2.9", "lladdr", "02:00:00:00:00:09", "dev", link)
	return "192.0.2.9:4420"
}

// bootTable gives a guest an NBFT whose heap names the volume "boot".
func bootTable(t *testing.T) []string {
	return []string{"-acpitable", "sig=NBFT,data=" + lab.WriteFile(t, "nbft", "4420\x00"+prefix+"boot\x00")}
}

func (v volume) namespace(file string) string {
	return filepath.Join(configfs, "subsystems", string(v.nqn), "namespaces/1", file)
}

func (v volume) at(portals ...string) host.AttachConfig {
	cfg := host.AttachConfig{NQN: v.nqn, NSID: 1, Host: me}
	for _, p := range portals {
		a, err := host.ParseAddress(p)
		require.NoError(v.t, err)
		cfg.Portals = append(cfg.Portals, a)
	}
	return cfg
}

func (v volume) attach(cfg host.AttachConfig) host.Attachment {
	v.t.Helper()
	ctx, cancel := context.WithTimeout(v.t.Context(), lab.Patience)
	defer cancel()
	a, err := host.Attach(ctx, cfg)
	require.NoError(v.t, err)
	return a
}

// attachArgs are those of the example.
func (v volume) attachArgs(portals ...string) []string {
	args := []string{"-nqn", string(v.nqn), "-uuid", strings.ToUpper(attr(v.namespace("device_uuid"))), "-hostnqn", string(me.NQN)}
	for _, p := range portals {
		args = append(args, "-portal", p)
	}
	return args
}

func (v volume) detachArgs() []string { return []string{"-detach", "-nqn", string(v.nqn)} }

func (v volume) listed() []host.Controller {
	all, err := host.List(context.Background())
	require.NoError(v.t, err)
	return slices.DeleteFunc(all, func(c host.Controller) bool { return c.NQN != v.nqn })
}

func testAttach(t *testing.T, r *rig) {
	v, program := r.volume("csi", tcpPort), example(t, "attach")
	var connections []string
	for i := range 2 {
		p := r.Start(program, v.attachArgs(r.deadPortal(), livePortal)...)
		require.Zero(t, p.Wait())
		require.Equal(t, v.device()+"\n", p.Stdout())
		require.Contains(t, p.Output(), "no path through 192.0.2.9")
		if i == 0 {
			connections = v.connections()
		}
		require.Equal(t, connections, v.connections())
	}
	require.Len(t, connections, 1)
	require.NoError(t, v.roundTrip(v.device(), 0))
	require.Equal(t, "nvmfkit", v.listed()[0].Owner)

	// A container may have the device's node under any name.
	var node syscall.Stat_t
	alias := filepath.Join("/dev", "volume")
	require.NoError(t, syscall.Stat(v.device(), &node))
	require.NoError(t, syscall.Mknod(alias, node.Mode, int(node.Rdev)))
	defer os.Remove(alias)
	f, err := os.Open(alias)
	require.NoError(t, err)
	out, code := r.Try(program, v.detachArgs()...)
	require.NoError(t, f.Close())
	require.Equal(t, 1, code, out)
	require.Regexp(t, fmt.Sprintf("process %d .* has %s open", os.Getpid(), v.device()), out)

	// This one has the host's /dev and /sys, and sees neither its processes nor its /run.
	contained := append([]string{"-mpf", "--mount-proc", "sh", "-c", `mount -t tmpfs -o ro run /run && exec "$@"`, "sh", program}, v.detachArgs()...)
	f, err = os.OpenFile(v.device(), os.O_RDONLY|os.O_EXCL, 0)
	require.NoError(t, err)
	out, _ = r.Try("unshare", contained...)
	require.NoError(t, f.Close())
	require.Contains(t, out, "mounted or held")
	require.Equal(t, connections, v.connections())
	require.Empty(t, r.Run("unshare", contained...))
	require.Empty(t, v.connections())
	require.Empty(t, r.Run(program, v.detachArgs()...))

	cfg := v.at(livePortal)
	cfg.NSID = 2
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
	defer cancel()
	_, err = host.Attach(ctx, cfg)
	require.ErrorIs(t, err, context.DeadlineExceeded)
	lab.Eventually(t, "a failed attach to be undone", func() bool { return len(v.connections()) == 0 })

	boot := r.volume("boot", tcpPort)
	require.True(t, boot.attach(boot.at(livePortal)).Paths[0].Controller.Boot)
	require.ErrorIs(t, host.Detach(t.Context(), host.DetachConfig{NQN: boot.nqn, Force: true}), host.ErrProtected)
}

func testPaths(t *testing.T, r *rig) {
	v := r.volume("paths", tcpPort, rocePort)
	setANA := func(state fabrics.ANAState) {
		require.NoError(t, os.WriteFile(fmt.Sprint(configfs, "/ports/", rocePort, "/ana_groups/1/ana_state"), []byte(state), 0))
	}
	defer setANA(fabrics.ANAOptimized)
	r.cli("connect", "-n", string(v.nqn))
	require.Equal(t, 10*time.Minute, v.listed()[0].LossTimeout)

	setANA(fabrics.ANANonOptimized)
	cfg := v.at(livePortal, "roce@"+livePortal)
	cfg.Options.OverrideLossTimeout = true
	a := v.attach(cfg)
	require.Equal(t, attr(v.namespace("device_uuid")), a.UUID.String())
	require.Equal(t, host.Namespace{ID: 1, UUID: a.UUID, Size: 16 << 20, ANA: fabrics.ANAOptimized, Device: v.device()}, a.Namespace)
	require.True(t, a.Paths[0].Adopted && !a.Paths[1].Adopted)
	require.Equal(t, fabrics.ANANonOptimized, a.Paths[1].Controller.Namespaces[0].ANA)
	require.Zero(t, v.listed()[0].LossTimeout)
	v.resize()
	setANA(fabrics.ANAInaccessible)
	lab.Eventually(t, "the new ANA state", func() bool { return v.listed()[1].Namespaces[0].ANA == fabrics.ANAInaccessible })

	dir := t.TempDir()
	r.Run("mkfs.ext4", "-q", a.Device)
	require.NoError(t, syscall.Mount(a.Device, dir, "ext4", 0, ""))
	err := host.Detach(t.Context(), host.DetachConfig{NQN: v.nqn})
	require.NoError(t, syscall.Unmount(dir, 0))
	require.ErrorIs(t, err, syscall.EBUSY)
	require.ErrorContains(t, err, dir)
	require.NoError(t, host.Detach(t.Context(), host.DetachConfig{NQN: v.nqn}))
	require.Empty(t, v.connections())
}

// resize doubles v, which the target does not announce, and rescans it.
func (v volume) resize() {
	require.NoError(v.t, os.Truncate(v.file, 32<<20))
	require.EqualValues(v.t, 16<<20, v.listed()[0].Namespaces[0].Size)
	require.NoError(v.t, host.Rescan(v.t.Context(), v.nqn))
	controllers := v.listed()
	require.NotEmpty(v.t, controllers)
	for _, c := range controllers {
		require.EqualValues(v.t, 32<<20, c.Namespaces[0].Size)
		require.NoError(v.t, v.roundTrip(c.Namespaces[0].Device, 24<<20))
	}
}

// testNoMultipath comes before the rig, since it loads the modules in its own way.
func testNoMultipath(t *testing.T) {
	lab.Configfs(t)
	r := &rig{Host: lab.Self(t), t: t}
	r.Run("modprobe", "nvme_core", "multipath=N")
	lab.Modprobe(t, "nvmet_tcp", "nvme_tcp")
	t.Cleanup(func() {
		lab.Eventually(t, "the modules to go", func() bool {
			r.Try("rmmod", "nvme_tcp", "nvmet_tcp", "nvmet", "nvme_fabrics", "nvme_core")
			return attr("/sys/module/nvme_core/parameters/multipath") == ""
		})
	})
	var err error
	r.target, err = nvmet.Open(nvmet.Config{})
	require.NoError(t, err)
	r.port(tcpPort, fabrics.TCP, "0.0.0.0:4420")
	v := r.volume("single", tcpPort)
	a := v.attach(v.at(secondPortal, "127.0.0.2"))
	require.Equal(t, a.Device, v.attach(v.at("127.0.0.2", secondPortal)).Device)
	require.NotEqual(t, a.Paths[0].Controller.Namespaces[0].Device, a.Paths[1].Controller.Namespaces[0].Device)
	v.resize()
	f, err := os.Open(v.listed()[1].Namespaces[0].Device)
	require.NoError(t, err)
	require.ErrorIs(t, host.Detach(t.Context(), host.DetachConfig{NQN: v.nqn}), syscall.EBUSY)
	require.NoError(t, host.Detach(t.Context(), host.DetachConfig{NQN: v.nqn, Force: true}))
	require.Empty(t, v.connections())
	f.Close()
}

// testStress makes 200 calls in ten rounds. Each begins with a process, which is killed as
// soon as the controllers change. Then come 19 calls at once, of which one undoes the others.
func testStress(t *testing.T, r *rig) {
	v, program := r.volume("stress", tcpPort), example(t, "attach")
	cfg := v.at(livePortal, secondPortal)
	cfg.Options = host.Options{IOQueues: 1, QueueSize: 16}
	call := func(attaches bool) (err error) {
		ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
		defer cancel()
		if !attaches {
			return host.Detach(ctx, host.DetachConfig{NQN: v.nqn})
		}
		_, err = host.Attach(ctx, cfg)
		return err
	}
	killed := 0
	for round := range 10 {
		before, args := len(controllers(v.nqn)), v.detachArgs()
		if before == 0 {
			args = v.attachArgs(livePortal, secondPortal)
		}
		p := r.Start(program, args...)
		for p.Running() && len(controllers(v.nqn)) == before {
			time.Sleep(10 * time.Millisecond)
		}
		var wg sync.WaitGroup
		wg.Go(p.Kill)
		for i := range 19 {
			wg.Go(func() { assert.NoError(t, call((before == 0) != (i == round))) })
		}
		if wg.Wait(); p.Wait() < 0 {
			killed++
		}
		var addrs []string
		for _, c := range v.listed() {
			addrs = append(addrs, c.Addr.String())
		}
		if addrs != nil { // The last call was an attach.
			require.ElementsMatch(t, []string{livePortal, secondPortal}, addrs)
		}
	}
	t.Logf("%d processes were killed", killed)
	require.Positive(t, killed)
	require.NoError(t, v.roundTrip(v.attach(cfg).Device, 0))
	require.NoError(t, call(false))
	require.Empty(t, v.connections())
}
