package nvmet

import (
	"errors"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const (
	vol1  = "nqn.2026-01.org.example:vol1"
	vol2  = "nqn.2026-01.org.example:vol2"
	hostA = "nqn.2026-01.org.example:host-a"
	hostB = "nqn.2026-01.org.example:host-b"
)

func subsystem(nqn fabrics.NQN, hosts ...fabrics.NQN) Subsystem {
	return Subsystem{NQN: nqn, AnyHost: len(hosts) == 0, Hosts: hosts, Namespaces: []Namespace{{ID: 1, Device: "/dev/nvme0n1"}}}
}

func port(id uint16, transport fabrics.Transport, addr string, subsystems ...fabrics.NQN) Port {
	return Port{ID: id, Transport: transport, Addr: netip.MustParseAddrPort(addr), Subsystems: subsystems}
}

// refused checks that do fails without having tried to change anything.
func refused(t *testing.T, m *model, want error, text string, do func() error) {
	t.Helper()
	m.steps = nil
	err := do()
	require.ErrorIs(t, err, want)
	require.ErrorContains(t, err, text)
	require.Empty(t, m.steps)
}

func TestRemoveLeavesNothing(t *testing.T) {
	m, target := newModel(t, false)
	before := m.snapshot()
	require.NoError(t, target.AddSubsystem(subsystem(vol1, hostA, hostA)))
	require.NoError(t, target.AddSubsystem(subsystem(vol2, hostA)))
	require.NoError(t, target.AddHost(vol2, hostB))
	require.NoError(t, target.AddNamespace(vol1, Namespace{ID: 2, Device: "/srv/image"}))
	require.NoError(t, target.AddPort(port(1, fabrics.TCP, "192.0.2.1:0", vol1, vol2)))
	require.Equal(t, "4420", m.get(portDir(1), "addr_trsvcid"))

	require.NoError(t, target.RemoveSubsystem(vol1))
	require.Contains(t, m.nodes, hostsDir+"/"+hostA, "vol2 still uses it")
	require.NoError(t, target.RemoveHost(vol2, hostB))
	require.NoError(t, target.RemoveNamespace(vol2, 1))
	require.NoError(t, target.RemovePort(1))
	require.NoError(t, target.RemoveSubsystem(vol2))
	require.Equal(t, before, m.snapshot())
	require.Empty(t, target.made.inodes)
	require.ErrorIs(t, target.RemovePort(1), fs.ErrNotExist)
}

func TestEveryFailedStepIsUndone(t *testing.T) {
	for name, add := range map[string]func(*Target) error{
		"subsystem": func(x *Target) error {
			s := subsystem("nqn.2026-01.org.example:new", hostA, hostB)
			s.Model, s.Offload = "Array", true
			s.Namespaces = append(s.Namespaces, Namespace{ID: 2, Device: "/dev/nvme0n1", OffloadTimeout: time.Second})
			return x.AddSubsystem(s)
		},
		"namespace": func(x *Target) error { return x.AddNamespace(vol1, Namespace{ID: 2, Device: "/dev/sda"}) },
		"host":      func(x *Target) error { return x.AddHost(vol1, hostB) },
		"port":      func(x *Target) error { return x.AddPort(port(1, fabrics.TCP, "[::]:4420", vol1, vol2)) },
	} {
		t.Run(name, func(t *testing.T) {
			m, target := newModel(t, true)
			require.NoError(t, target.AddSubsystem(subsystem(vol1, hostA)))
			require.NoError(t, target.AddSubsystem(subsystem(vol2)))
			before := m.snapshot()
			for m.failAt = 1; ; m.failAt++ {
				m.steps = nil
				err := add(target)
				if len(m.steps) < m.failAt {
					require.NoError(t, err)
					require.Greater(t, m.failAt, 2)
					return
				}
				require.Error(t, err)
				require.Equal(t, before, m.snapshot(), "after %v", err)
			}
		})
	}
}

func TestOthersThingsAreLeftAlone(t *testing.T) {
	m, ours := newModel(t, false)
	admin, err := open(m, Config{})
	require.NoError(t, err)
	require.NoError(t, admin.AddSubsystem(subsystem(vol1, hostA)))
	require.NoError(t, admin.AddPort(port(1, fabrics.TCP, "192.0.2.1:4420", vol1)))
	before := m.snapshot()

	for _, do := range []func() error{
		func() error { return ours.RemoveSubsystem(vol1) },
		func() error { return ours.RemovePort(1) },
		func() error { return ours.RemoveNamespace(vol1, 1) },
		func() error { return ours.RemoveHost(vol1, hostA) },
		func() error { return ours.Withdraw(1, vol1) },
		func() error { return ours.Publish(1, vol1) },
		func() error { return ours.AddHost(vol1, hostB) },
		func() error { return ours.AddNamespace(vol1, Namespace{ID: 2, Device: "/dev/sda"}) },
	} {
		refused(t, m, ErrNotOwned, "", do)
	}
	require.ErrorIs(t, ours.AddSubsystem(subsystem(vol1)), fs.ErrExist)
	require.ErrorIs(t, ours.AddPort(port(1, fabrics.TCP, "192.0.2.2:4420")), fs.ErrExist)
	require.Equal(t, before, m.snapshot())

	// We may use their port and host, and then they cannot remove the port.
	require.NoError(t, ours.AddSubsystem(subsystem(vol2, hostA)))
	require.NoError(t, ours.Publish(1, vol2))
	refused(t, m, ErrNotOwned, vol2, func() error { return admin.RemovePort(1) })
	require.NoError(t, m.mkdir(namespaceDir(vol2, 7)))
	refused(t, m, ErrNotOwned, "namespaces/7", func() error { return ours.RemoveSubsystem(vol2) })
	require.NoError(t, m.remove(namespaceDir(vol2, 7)))
	require.NoError(t, ours.RemoveSubsystem(vol2))
	require.Equal(t, before, m.snapshot())
}

func TestStateFile(t *testing.T) {
	m, _ := newModel(t, false)
	cfg := Config{StateFile: filepath.Join(t.TempDir(), "new", "state")}
	first, err := open(m, cfg)
	require.NoError(t, err)
	require.NoError(t, first.AddSubsystem(subsystem(vol1)))
	require.NoError(t, first.AddSubsystem(Subsystem{NQN: vol2}))
	require.NoError(t, m.remove(subsystemDir(vol2)))
	require.NoError(t, m.mkdir(subsystemDir(vol2)))

	second, err := open(m, cfg)
	require.NoError(t, err)
	require.NoError(t, second.RemoveSubsystem(vol1))
	require.ErrorIs(t, second.RemoveSubsystem(vol2), ErrNotOwned, "it only has the same name")

	require.NoError(t, os.Mkdir(cfg.StateFile+".new", 0o700))
	require.ErrorContains(t, second.AddSubsystem(subsystem(vol1)), "state file")
	require.NotContains(t, m.nodes, subsystemDir(vol1), "what cannot be recorded is undone")
}

func stateFileWith(t *testing.T, text string) Config {
	cfg := Config{StateFile: filepath.Join(t.TempDir(), "state")}
	require.NoError(t, os.WriteFile(cfg.StateFile, []byte(text), 0o600))
	return cfg
}

// Every release must open this.
func TestStateFileVersion1(t *testing.T) {
	const version1 = `{"version":1,"inodes":{"kernel/config/nvmet/subsystems/nqn.2026-01.org.example:vol1":4711}}`
	m, _ := newModel(t, false)
	require.NoError(t, m.mkdir(subsystemDir(vol1)))
	m.nodes[subsystemDir(vol1)].inode = 4711
	target, err := open(m, stateFileWith(t, version1))
	require.NoError(t, err)
	require.NoError(t, target.RemoveSubsystem(vol1))
}

func TestStateFileThatIsEmptyIsNew(t *testing.T) {
	m, _ := newModel(t, false)
	target, err := open(m, stateFileWith(t, ""))
	require.NoError(t, err)
	require.NoError(t, target.AddSubsystem(subsystem(vol1)))
}

func TestOtherStateFilesAreLeftAlone(t *testing.T) {
	m, _ := newModel(t, false)
	for text, want := range map[string]string{
		`{`:                           "unexpected end",
		`null`:                        "something else",
		`{"port":8009}`:               "something else",
		`{"version":1,"port":8009}`:   "something else",
		`{"inodes":[1],"version":2}`:  "newer release",
		`{"version":1,"inodes":[10]}`: "cannot unmarshal",
	} {
		cfg := stateFileWith(t, text)
		_, err := open(m, cfg)
		require.ErrorContains(t, err, cfg.StateFile)
		require.ErrorContains(t, err, want)
		after, err := os.ReadFile(cfg.StateFile)
		require.NoError(t, err)
		require.Equal(t, text, string(after))
	}
}

func TestIdentitiesAreStable(t *testing.T) {
	m, target := newModel(t, false)
	identity := func(nqn fabrics.NQN) [2]string {
		require.NoError(t, target.AddSubsystem(subsystem(nqn)))
		defer func() { require.NoError(t, target.RemoveSubsystem(nqn)) }()
		return [2]string{m.get(subsystemDir(nqn), "attr_serial"), m.get(namespaceDir(nqn, 1), "device_uuid")}
	}
	one, two := identity(vol1), identity(vol2)
	require.Equal(t, one, identity(vol1))
	require.NotEqual(t, one[0], two[0])
	require.NotEqual(t, one[1], two[1])

	target.machine = "another"
	elsewhere := identity(vol1)
	require.NotEqual(t, one[0], elsewhere[0])
	require.NotEqual(t, one[1], elsewhere[1], "a host would take two machines' disks for one")
	require.Equal(t, [2]string{"ab735d0542ca848f", "056cfafb-f400-8eab-a6b9-05e1b539938b"}, elsewhere, "hosts have recorded them")
}

func TestNeighborsCostNothing(t *testing.T) {
	m, target := newModel(t, false)
	require.NoError(t, target.AddPort(port(1, fabrics.TCP, "192.0.2.1:4420")))
	var costs []int
	for _, neighbor := range []fabrics.NQN{vol2 + "a", vol2 + "b", vol2 + "c"} {
		require.NoError(t, target.AddSubsystem(Subsystem{NQN: neighbor}))
		require.NoError(t, target.Publish(1, neighbor))
		m.seen = 0
		require.NoError(t, target.AddSubsystem(subsystem(vol1)))
		require.NoError(t, target.Publish(1, vol1))
		require.NoError(t, target.RemoveSubsystem(vol1))
		costs = append(costs, m.seen)
	}
	require.Equal(t, costs[0], costs[2])
}

func TestBadInput(t *testing.T) {
	m, target := newModel(t, true)
	require.NoError(t, target.AddSubsystem(subsystem(vol1)))
	for _, name := range []fabrics.NQN{"", ".", "..", vol2 + "/../x", vol2 + ",tls", vol2 + "\n", vol2 + "\x00"} {
		for _, do := range []func() error{
			func() error { return target.AddSubsystem(subsystem(name)) },
			func() error { return target.AddSubsystem(subsystem(vol2, name)) },
			func() error { return target.RemoveSubsystem(name) },
			func() error { return target.AddHost(vol1, name) },
			func() error { return target.RemoveHost(vol1, name) },
			func() error { return target.AddNamespace(name, Namespace{ID: 1, Device: "/dev/sda"}) },
			func() error { return target.RemoveNamespace(name, 1) },
			func() error { return target.AddPort(port(1, fabrics.TCP, "192.0.2.1:1", name)) },
			func() error { return target.Publish(1, name) },
			func() error { return target.Withdraw(1, name) },
			func() error { _, err := target.OffloadStatus(name); return err },
		} {
			refused(t, m, fabrics.ErrInvalid, "invalid", do)
		}
	}
	for text, s := range map[string]Subsystem{
		"reserved": {NQN: fabrics.DiscoveryNQN},
		"not both": {NQN: vol2, AnyHost: true, Hosts: []fabrics.NQN{hostA}},
		"serial":   {NQN: vol2, Serial: strings.Repeat("9", 21)},
		"model":    {NQN: vol2, Model: "two\nlines"},
		"ID 0":     {NQN: vol2, Namespaces: []Namespace{{Device: "/dev/sda"}}},
		"absolute": {NQN: vol2, Namespaces: []Namespace{{ID: 1, Device: "sda"}}},
		"control":  {NQN: vol2, Namespaces: []Namespace{{ID: 1, Device: "/dev/sda\n1"}}},
		"buffered": {NQN: vol2, Offload: true, Namespaces: []Namespace{{ID: 1, Device: "/dev/nvme0n1", Buffered: true}}},
		"timeout":  {NQN: vol2, Namespaces: []Namespace{{ID: 1, Device: "/dev/sda", OffloadTimeout: time.Second}}},
	} {
		refused(t, m, fabrics.ErrInvalid, text, func() error { return target.AddSubsystem(s) })
	}
	addr := netip.MustParseAddrPort("192.0.2.1:4420")
	for text, p := range map[string]Port{
		"transport":    {Addr: addr},
		"address":      {Transport: fabrics.TCP},
		"inline":       {Transport: fabrics.TCP, Addr: addr, InlineDataSize: -1},
		"its zone":     {Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("[fe80::1]:4420")},
		"at least 256": {Transport: fabrics.RoCE, Addr: addr, Offload: PortOffload{SRQSize: 255}},
		"power of two": {Transport: fabrics.RoCE, Addr: addr, Offload: PortOffload{QueueSize: 1000}},
	} {
		refused(t, m, fabrics.ErrInvalid, text, func() error { return target.AddPort(p) })
	}
	refused(t, m, fabrics.ErrInvalid, "open to any host", func() error { return target.AddHost(vol1, hostA) })
	refused(t, m, fs.ErrNotExist, "", func() error { return target.AddNamespace(vol1, Namespace{ID: 2, Device: "/dev/none"}) })
}

func TestRemedies(t *testing.T) {
	m, target := newModel(t, false)
	require.NoError(t, target.AddSubsystem(subsystem(vol1)))
	delete(m.nodes, "module/nvmet_tcp")
	require.ErrorContains(t, target.AddPort(port(1, fabrics.TCP, "192.0.2.1:4420", vol1)), "modprobe nvmet_tcp")
	require.ErrorContains(t, explain(fs.ErrPermission), "run as root")

	for _, c := range [][2]string{{portsDir, "mount -t configfs"}, {"module/nvmet", "modprobe nvmet"}} {
		delete(m.nodes, c[0])
		_, err := open(m, Config{})
		require.ErrorIs(t, err, errors.ErrUnsupported)
		require.ErrorContains(t, err, c[1])
	}
	_, err := Open(Config{Sysfs: t.TempDir()})
	require.ErrorIs(t, err, errors.ErrUnsupported)
}
