package nvmeoftest_test

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmeoftest"
)

var (
	me   = fabrics.HostFor("nqn.2026-01.org.example:host")
	disk = nvmeoftest.Subsystem{NQN: volume, Namespaces: []nvmeoftest.Namespace{{Size: 1 << 30}}}
)

func (l *lab) onServer() context.Context { return l.server.Context(l.Context()) }

// attach connects the server to the array through both links.
func (l *lab) attach(nqn fabrics.NQN, o host.Options) (host.Attachment, error) {
	return host.Attach(l.onServer(), host.AttachConfig{NQN: nqn, NSID: 1, Host: me, Options: o, Portals: []host.Address{
		{Addr: netip.MustParseAddrPort("192.0.2.7:4420")}, {Addr: netip.MustParseAddrPort("198.51.100.7:4420")},
	}})
}

func (l *lab) attachDisk(o host.Options) {
	l.array.SetSubsystems(disk)
	got, err := l.attach(volume, o)
	require.NoError(l, err)
	require.Equal(l, "/dev/nvme0n1", got.Device)
}

// expect checks the state of the path through link a after some time. Empty means none.
func (l *lab) expect(after time.Duration, want string) {
	l.Helper()
	pass(after)
	all, err := host.List(l.onServer())
	require.NoError(l, err)
	var got []string
	for _, c := range all {
		if c.Addr.Addr().String() == "192.0.2.7" {
			got = append(got, fmt.Sprint(c.State, " ", c.Namespaces[0].Device))
		}
	}
	assert.Equal(l, want, strings.Join(got, ", "))
}

const live, connecting = "live /dev/nvme0n1", "connecting /dev/nvme0n1"

func TestKernelInAnOutage(t *testing.T) {
	for name, fail := range outages {
		simulate(t, name, func(l *lab) {
			l.attachDisk(host.Options{LossTimeout: time.Hour})
			mend := fail(l)
			l.expect(4*time.Second, live)
			mend()
			l.expect(time.Hour, live)

			mend = fail(l)
			l.expect(5*time.Second, connecting)
			pass(time.Minute + time.Second)
			mend()
			l.expect(8*time.Second, connecting)
			l.expect(time.Second, live)

			fail(l)
			l.expect(time.Hour+4*time.Second, connecting)
			l.expect(time.Second, "")
		})
	}
}

func TestKernelWhoseTargetHasGone(t *testing.T) {
	simulate(t, "the port", func(l *lab) {
		l.attachDisk(host.Options{ReconnectDelay: time.Second})
		l.array.SetSubsystems()
		l.expect(0, connecting)
		l.expect(24*time.Hour, connecting)
		l.array.SetSubsystems(disk)
		l.expect(time.Second, live)
	})
	simulate(t, "the subsystem", func(l *lab) {
		l.attachDisk(host.Options{})
		l.array.SetSubsystems(nvmeoftest.Subsystem{NQN: volume + "-other"})
		l.expect(9*time.Second, connecting)
		l.expect(time.Second, "")
	})
	simulate(t, "the host's right", func(l *lab) {
		l.attachDisk(host.Options{})
		closed := disk
		closed.Hosts = map[fabrics.NQN]fabrics.Credentials{}
		l.array.SetSubsystems(closed)
		l.expect(time.Hour, live)
		l.SetBlocked("192.0.2.7", true)
		l.SetBlocked("192.0.2.7", false)
		l.expect(0, connecting)
		l.expect(10*time.Second, "")
	})
	simulate(t, "to a partner", func(l *lab) {
		l.attachDisk(host.Options{})
		l.AddMachine("partner", "a=192.0.2.7").SetSubsystems(disk)
		l.expect(0, connecting)
		l.expect(10*time.Second, live)
	})
}

func TestTargetRefuses(t *testing.T) {
	simulate(t, "", func(l *lab) {
		ours, theirs := fabrics.NewSecret(fabrics.SHA256), fabrics.NewSecret(fabrics.SHA256)
		text := func(s fabrics.Secret) host.Secret { return host.Secret(s.Reveal()) }
		locked := disk
		locked.Hosts = map[fabrics.NQN]fabrics.Credentials{me.NQN: {Host: ours, Controller: theirs}}
		l.array.SetSubsystems(locked, nvmeoftest.Subsystem{NQN: "closed", Hosts: map[fabrics.NQN]fabrics.Credentials{"other": {}}})
		for i, tt := range []struct {
			nqn     fabrics.NQN
			options host.Options
			want    error
		}{
			{"unknown", host.Options{}, syscall.EIO},
			{"closed", host.Options{}, syscall.EIO},
			{volume, host.Options{}, fabrics.ErrNoSecret},
			{volume, host.Options{HostSecret: text(theirs)}, fabrics.ErrAuthentication},
			{volume, host.Options{HostSecret: text(ours), ControllerSecret: text(ours)}, fabrics.ErrAuthentication},
			{volume, host.Options{HostSecret: text(ours), ControllerSecret: text(theirs)}, nil},
		} {
			_, err := l.attach(tt.nqn, tt.options)
			assert.ErrorIs(l, err, tt.want, i)
		}
	})
}

func TestLifeOfADisk(t *testing.T) {
	simulate(t, "", func(l *lab) {
		l.attachDisk(host.Options{})
		grown := nvmeoftest.Subsystem{NQN: volume, Namespaces: []nvmeoftest.Namespace{{Size: 2 << 30}, {ANA: "inaccessible"}}}
		l.array.SetSubsystems(grown)
		require.NoError(l, host.Rescan(l.onServer(), volume))
		got, err := l.attach(volume, host.Options{})
		require.NoError(l, err)
		for _, p := range got.Paths {
			assert.True(l, p.Adopted)
			assert.Equal(l, []host.Namespace{{ID: 1, Size: 2 << 30, Device: "/dev/nvme0n1"}, {ID: 2, ANA: fabrics.ANAInaccessible}}, p.Controller.Namespaces)
		}

		unmount := l.server.Mount(got.Device)
		assert.ErrorIs(l, host.Detach(l.onServer(), host.DetachConfig{NQN: volume}), syscall.EBUSY)
		l.expect(0, live)
		unmount()
		assert.NoError(l, host.Detach(l.onServer(), host.DetachConfig{NQN: volume}))
		l.expect(0, "")
	})
}

func TestLostDiskKeepsItsNameWhileMounted(t *testing.T) {
	simulate(t, "", func(l *lab) {
		l.attachDisk(host.Options{})
		l.server.Mount("/dev/nvme0n1")
		require.NoError(l, host.Detach(l.onServer(), host.DetachConfig{NQN: volume, Force: true}))
		got, err := l.attach(volume, host.Options{})
		require.NoError(l, err)
		assert.NotEqual(l, "/dev/nvme0n1", got.Device)
		assert.NoError(l, host.Detach(l.onServer(), host.DetachConfig{NQN: volume}), "the new device is not mounted")
	})
}

func TestMachinesHaveTheirOwnNames(t *testing.T) {
	simulate(t, "", func(l *lab) {
		start := func(m *nvmeoftest.Machine) *host.View {
			v, err := host.Start(m.Context(l.Context()), host.Config{Static: []host.Address{{Name: "array.example.org"}, {Name: "nobody"}}})
			require.NoError(l, err)
			l.Cleanup(func() { v.Close() })
			return v
		}
		first := start(l.server)
		pass(0)
		assert.ErrorIs(l, first.Sources()[0].Err, syscall.ECONNREFUSED)
		assert.ErrorContains(l, first.Sources()[1].Err, "no such host")
		assert.Equal(l, first.Host(), start(l.server).Host())
		assert.NotEqual(l, first.Host(), start(l.array).Host())
	})
}

// devices returns the block devices of each path, in the order of host.List.
func (l *lab) devices() (all []string) {
	paths, err := host.List(l.onServer())
	require.NoError(l, err)
	for _, c := range paths {
		var names []string
		for _, ns := range c.Namespaces {
			names = append(names, fmt.Sprint(ns.ID, "=", strings.TrimPrefix(ns.Device, "/dev/")))
		}
		all = append(all, strings.Join(names, " "))
	}
	return all
}

func serving(nqn fabrics.NQN, namespaces ...nvmeoftest.Namespace) nvmeoftest.Subsystem {
	return nvmeoftest.Subsystem{NQN: nqn, Namespaces: namespaces}
}

func TestDeviceNames(t *testing.T) {
	type ns = nvmeoftest.Namespace
	simulate(t, "", func(l *lab) {
		step := func(want string, namespaces ...ns) {
			l.Helper()
			l.array.SetSubsystems(serving(volume, namespaces...))
			assert.Equal(l, []string{want, want}, l.devices())
		}
		l.attachDisk(host.Options{})
		step("1=nvme0n1 2= 3=nvme0n3", ns{}, ns{ANA: "inaccessible"}, ns{})
		step("3=nvme0n3", ns{ID: 3})
		step("3=nvme0n3 9=nvme0n1", ns{ID: 3}, ns{ID: 9})
		l.server.Mount("/dev/nvme0n1")
		step("3=nvme0n3 9=nvme0n2", ns{ID: 3}, ns{ID: 9, UUID: fabrics.NewUUID()})
	})
}

func TestNamespacesWithConflictingIDsAreIgnored(t *testing.T) {
	type ns = nvmeoftest.Namespace
	one, other := fabrics.NewUUID(), fabrics.NewUUID()
	simulate(t, "partners disagree", func(l *lab) {
		l.attachDisk(host.Options{})
		l.AddMachine("partner", "b=198.51.100.7").SetSubsystems(serving(volume, ns{UUID: other}))
		pass(time.Minute)
		assert.ElementsMatch(l, []string{"1=nvme0n1", ""}, l.devices())
	})
	simulate(t, "a clone keeps its identifier", func(l *lab) {
		l.array.SetSubsystems(serving(volume, ns{UUID: one, NGUID: other}, ns{NGUID: other}), serving(volume+"-clone", ns{}, ns{UUID: one}))
		for _, nqn := range []fabrics.NQN{volume, volume + "-clone"} {
			_, err := l.attach(nqn, host.Options{})
			require.NoError(l, err)
		}
		assert.Equal(l, []string{"1=nvme0n1", "1=nvme0n1", "1=nvme2n1", "1=nvme2n1"}, l.devices())
	})
	assert.PanicsWithValue(t, `nvmeoftest: "`+volume+`" has two namespaces with the ID 2`, func() {
		newLab(t).array.SetSubsystems(serving(volume, ns{ID: 2}, ns{}))
	})
}

func TestHostHasOneID(t *testing.T) {
	simulate(t, "", func(l *lab) {
		l.attachDisk(host.Options{})
		l.array.SetSubsystems(disk, serving(volume+"-other", disk.Namespaces...))
		for _, h := range []fabrics.Host{{NQN: me.NQN, ID: fabrics.NewUUID()}, {NQN: me.NQN + "-other", ID: me.ID}} {
			_, err := host.Attach(l.onServer(), host.AttachConfig{
				NQN: volume + "-other", NSID: 1, Host: h, Portals: []host.Address{{Addr: netip.MustParseAddrPort("192.0.2.7:4420")}},
			})
			assert.ErrorIs(l, err, syscall.EINVAL)
		}
	})
}
