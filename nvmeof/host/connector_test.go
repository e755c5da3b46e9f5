package host

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const (
	port1 = "192.0.2.1:4420"
	port2 = "192.0.2.2:4420"
)

func (f *fabric) connect(v *View, cfg ConnectConfig) *Connector {
	if cfg.Allow == nil {
		cfg.Allow = AllowNQNs("*")
	}
	c, err := Connect(f.t.Context(), v, cfg)
	require.NoError(f.t, err)
	f.t.Cleanup(func() { c.Close() })
	return c
}

func existing(host fabrics.NQN, e fabrics.Entry) kernelController {
	return kernelController{host: host, path: Path{Entry: e}.ID().place}
}

func inState(s ControllerState) func(*kernelController) {
	return func(c *kernelController) { c.state = string(s) }
}

func TestConnectsEveryAllowedPathOnce(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		roce := volume(vol1, port1)
		roce.Transport = fabrics.RoCE
		rdma := roce
		rdma.Transport = fabrics.RDMA
		f.serve(ddcA, volume(vol1, port1), volume(vol1, port2), roce, volume(vol2, port1))
		f.serve(ddcB, volume(vol1, port1), rdma)
		v := f.view(Config{Static: static(ddcA, ddcB)})
		c := f.connect(v, ConnectConfig{Allow: AllowNQNs("*:vol1")})
		pass(time.Minute)
		want := []string{vol1 + "@" + port1, vol1 + "@" + port2, vol1 + "@" + port1}
		require.ElementsMatch(t, want, f.kernel.connected())
		require.Equal(t, ConnectStats{Connects: 3}, c.Stats())
		require.False(t, c.Connections()[0].Adopted)

		c.Close()
		c = f.connect(v, ConnectConfig{Allow: AllowNQNs(vol1)})
		errs := record(c.Watch(t.Context()))
		pass(time.Minute)
		require.Len(t, c.Connections(), 3)
		require.True(t, c.Connections()[0].Adopted)

		v.Close()
		pass(time.Minute)
		require.Equal(t, []error{net.ErrClosed}, errs())
		require.ElementsMatch(t, want, f.kernel.connected())
	})
}

func TestAdoptsOnlyWhatMatches(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		f.kernel.add(existing("nqn.2026-01.org.example:other-host", volume(vol1, port1)))
		bound := existing(me.NQN, volume(vol2, port1))
		f.SetAddrs(twoLinks...)
		bound.link = "a"
		f.kernel.add(bound)
		f.serve(ddcA, volume(vol1, port1), volume(vol2, port1))
		c := f.connect(f.view(Config{Static: static(ddcA)}), ConnectConfig{Options: func(p Path) (o Options) {
			if p.Entry.NQN == vol2 {
				o.Link = "b"
			}
			return o
		}})
		pass(time.Minute)
		require.Equal(t, ConnectStats{Connects: 2}, c.Stats())
	})
}

func TestFollowsTheKernel(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		k := f.kernel
		f.serve(ddcA, volume(vol1, port1))
		c := f.connect(f.view(Config{Static: static(ddcA)}), ConnectConfig{})
		pass(time.Minute)
		f.setVolumes(disk)
		f.net.SetBlocked("192.0.2.1", true)
		pass(maxScan)
		require.False(t, c.Connections()[0].Live)
		require.Equal(t, []string{"/dev/nvme0n1"}, c.Connections()[0].Devices)
		require.Len(t, k.writes(), 1, "the kernel reconnects by itself")

		k.do(func() { k.scanErr = syscall.EMFILE })
		k.disconnectAll()
		f.net.SetBlocked("192.0.2.1", false)
		pass(time.Minute)
		require.Len(t, k.writes(), 1, "not knowing is no reason to connect")
		k.do(func() { k.scanErr = nil })
		pass(maxRetry)
		require.Len(t, k.connected(), 1)
	})
}

// Sysfs is read with a zone by name, and only on a link-local address.
func TestZonesMatchThoseOfTheKernel(t *testing.T) {
	links, err := net.Interfaces()
	require.NoError(t, err)
	link := links[0]
	cfg, err := Config{Host: me, Static: static(fmt.Sprintf("[fe80::1%%%d]:8009", link.Index))}.resolve(t.Context())
	require.NoError(t, err)
	require.Equal(t, link.Name, cfg.Static[0].Addr.Addr().Zone())
	require.Equal(t, endpointOf(fabrics.RDMA, at("[2001:db8::1]:4420")), endpointOf(fabrics.RoCE, at("[2001:db8::1%eth0]:4420")))

	for given, shown := range map[string]string{
		fmt.Sprint("fe80::2%", link.Index): "fe80::2%" + link.Name,
		"2001:db8::2%eth0":                 "2001:db8::2",
	} {
		path := target{listed: true, allowed: true, options: Options{LocalAddr: netip.MustParseAddr(given)}}
		path.pair([]kernelController{{serial: 1, local: netip.MustParseAddr(shown)}})
		require.NotNil(t, path.conn, given)
	}
}

func TestConnectionHasCurrentSources(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		s := f.serve(ddcA, volume(vol1, port1))
		c := f.connect(f.view(Config{Static: static(ddcA)}), ConnectConfig{})
		pass(time.Second)
		require.False(t, c.Connections()[0].Path.Stale())
		s.Close()
		pass(time.Second)
		require.True(t, c.Connections()[0].Path.Stale())
	})
}

func TestDeadPathDoesNotStarveOthers(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		k := f.kernel
		v := f.view(Config{Static: static(ddcA)})
		c := f.connect(v, ConnectConfig{})
		errs := record(c.Watch(t.Context()))
		f.serve(ddcA, volume(vol1, "192.0.2.3:4420"), volume(vol2, port2))
		pass(4 * time.Second)
		require.Equal(t, []string{vol2 + "@" + port2}, k.connected())
		pass(10 * time.Minute)
		require.Less(t, len(k.writes()), 45)
		require.Len(t, errs(), 1)
		f.array("192.0.2.3")
		pass(maxRetry + 4*time.Second)
		require.Len(t, k.connected(), 2)
		require.Empty(t, record(c.Watch(t.Context()))())
	})
}

func TestNeverConnectsUnsafely(t *testing.T) {
	entry := func(edit func(*fabrics.Entry)) fabrics.Entry {
		e := volume(vol1, port1)
		edit(&e)
		return e
	}
	for name, c := range map[string]struct {
		entry fabrics.Entry
		want  error
	}{
		"comma":    {volume(vol1+",duplicate_connect", port1), fabrics.ErrInvalid},
		"TLS":      {entry(func(e *fabrics.Entry) { e.SecureChannel = fabrics.SecureRequired }), ErrInsecure},
		"RDMA":     {entry(func(e *fabrics.Entry) { e.SecureChannel, e.Transport = fabrics.SecureRequired, fabrics.RoCE }), ErrInsecure},
		"auth":     {entry(func(e *fabrics.Entry) { e.Authentication = fabrics.AuthRequired }), ErrInsecure},
		"auth+TLS": {entry(func(e *fabrics.Entry) { e.Authentication = fabrics.AuthThenSecureChannel }), ErrInsecure},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, f *fabric) {
				f.serve(ddcA, c.entry)
				connector := f.connect(f.view(Config{Static: static(ddcA)}), ConnectConfig{})
				pass(time.Minute)
				errs := record(connector.Watch(t.Context()))
				pass(time.Minute)
				require.Empty(t, f.kernel.writes())
				require.Len(t, errs(), 1)
				require.ErrorIs(t, errs()[0], c.want)
			})
		})
	}
}

func TestPrune(t *testing.T) {
	both := []fabrics.Entry{volume(vol1, port1), volume(vol2, port1)}
	for name, c := range map[string]struct {
		keep   bool
		happen func(f *fabric, set func(...fabrics.Entry), stop, withdraw func())
		want   int // of one adopted and one own connection
	}{
		"delisted":         {want: 1, happen: func(_ *fabric, set func(...fabrics.Entry), _, _ func()) { set() }},
		"not asked for":    {want: 2, keep: true, happen: func(_ *fabric, set func(...fabrics.Entry), _, _ func()) { set() }},
		"unreachable":      {want: 2, happen: func(_ *fabric, _ func(...fabrics.Entry), stop, _ func()) { stop() }},
		"no advertisement": {want: 2, happen: func(_ *fabric, _ func(...fabrics.Entry), _, withdraw func()) { withdraw() }},
		"emptied, then dead": {want: 2, happen: func(_ *fabric, set func(...fabrics.Entry), stop, _ func()) {
			set()
			pass(time.Second)
			stop()
		}},
		"refilled in time": {want: 2, happen: func(_ *fabric, set func(...fabrics.Entry), _, _ func()) {
			set()
			pass(time.Minute)
			set(both...)
		}},
		"restarted twice": {want: 2, happen: func(f *fabric, set func(...fabrics.Entry), stop, _ func()) {
			set()
			pass(110 * time.Second)
			stop()
			s := f.serve(ddcA)
			pass(time.Minute)
			require.NoError(f.t, s.SetEntries(both))
		}},
		"listed elsewhere": {want: 2, happen: func(f *fabric, set func(...fabrics.Entry), _, _ func()) {
			f.serve(ddcB, both...)
			set(referral(ddcB))
		}},
		"name reused": {want: 2, happen: func(f *fabric, set func(...fabrics.Entry), _, _ func()) {
			old := f.kernel.all()[1]
			require.NoError(f.t, f.kernel.disconnect(old))
			f.kernel.add(old)
			set()
		}},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, f *fabric) {
				f.kernel.add(existing(me.NQN, both[0]))
				s, p := f.serve(ddcA, both...), f.advertise(array, ddcA)
				connector := f.connect(f.view(Config{}), ConnectConfig{Prune: !c.keep})
				pass(time.Second)
				set := func(e ...fabrics.Entry) { require.NoError(t, s.SetEntries(e)) }
				c.happen(f, set, func() { s.Close() }, func() { p.Close() })
				pass(10 * time.Minute)
				require.Equal(t, []string{vol1 + "@" + port1, vol2 + "@" + port1}[:c.want], f.kernel.connected())
				require.Len(t, connector.Connections(), c.want)
				require.Len(t, f.kernel.writes(), 1)
			})
		})
	}
}

// Many controllers list only the paths of the port that is asked.
func TestALogFromAnotherAddressPrunesNothing(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		first, second := f.serve(ddcA, volume(vol1, port1)), f.serve(ddcB, volume(vol1, port2))
		f.advertise(array, ddcA, ddcB)
		f.connect(f.view(Config{}), ConnectConfig{Prune: true})
		pass(time.Minute)
		first.Close()
		pass(time.Hour)
		require.Equal(t, []string{vol1 + "@" + port1, vol1 + "@" + port2}, f.kernel.connected())

		require.NoError(t, second.SetEntries(nil))
		pass(time.Hour)
		require.Equal(t, []string{vol1 + "@" + port1}, f.kernel.connected())
	})
}

func TestPruneSparesDevicesInUse(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		k, s := f.kernel, f.serve(ddcA, volume(vol1, port1))
		c := f.connect(f.view(Config{Static: static(ddcA)}), ConnectConfig{Prune: true})
		errs := record(c.Watch(t.Context()))
		pass(time.Second)
		f.setVolumes(Namespace{}, Namespace{})
		unmount := f.Mount("/dev/nvme0n2")
		require.NoError(t, s.SetEntries(nil))
		pass(10 * time.Minute)
		require.Len(t, k.connected(), 1)
		require.Len(t, errs(), 1)
		require.ErrorIs(t, errs()[0], syscall.EBUSY)
		unmount()
		pass(maxRetry)
		require.Empty(t, k.connected())
	})
}

func TestPolicyMayChangeItsMind(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		var allow atomic.Bool
		k := f.kernel
		f.serve(ddcA, volume(vol1, port1))
		f.connect(f.view(Config{Static: static(ddcA)}), ConnectConfig{Allow: func(Path) bool { return allow.Load() }})
		pass(time.Minute)
		allow.Store(true)
		pass(2 * maxScan)
		require.Len(t, k.connected(), 1)
		allow.Store(false)
		pass(time.Minute)
		require.Len(t, k.connected(), 1, "a refusal ends nothing")
		k.disconnectAll()
		pass(time.Minute)
		require.Empty(t, k.connected())
	})
}

func TestClearConnectionDoesNotPassForSecure(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		k, e := f.kernel, volume(vol1, port1)
		e.SecureChannel = fabrics.SecureRequired
		k.add(existing(me.NQN, e))
		f.serve(ddcA, e)
		c := f.connect(f.view(Config{Static: static(ddcA)}), ConnectConfig{Options: func(Path) Options { return Options{TLS: true} }})
		errs := record(c.Watch(t.Context()))
		pass(time.Minute)
		require.Empty(t, c.Connections())
		require.Empty(t, k.writes())
		require.Len(t, k.connected(), 1)
		require.Len(t, errs(), 1)
		require.ErrorIs(t, errs()[0], ErrInsecure)

		k.disconnectAll()
		pass(time.Minute)
		require.Len(t, c.Connections(), 1)
		require.Empty(t, record(c.Watch(t.Context()))())
	})
}

func TestTargetMustBearTheListedName(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		k := f.kernel
		k.alias = vol2
		k.add(existing(me.NQN, volume(vol2, port2)))
		f.serve(ddcA, volume(vol1, port1))
		c := f.connect(f.view(Config{Static: static(ddcA)}), ConnectConfig{Allow: AllowNQNs(vol1)})
		errs := record(c.Watch(t.Context()))
		pass(10 * time.Minute)
		require.Equal(t, []string{vol2 + "@" + port2}, k.connected())
		require.Len(t, k.writes(), 1)
		require.Len(t, errs(), 1)
		require.ErrorContains(t, errs()[0], "calls itself")
	})
}

func TestTheLastConnectionIsCheckedForItsName(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		f.kernel.alias = vol2
		f.serve(ddcA, volume(vol1, port1))
		v := f.view(Config{Static: static(ddcA)})
		asked := 0
		f.connect(v, ConnectConfig{Allow: func(Path) bool {
			if asked++; asked == 2 { // just before the attempt
				v.Close()
				time.Sleep(time.Millisecond)
			}
			return true
		}})
		pass(time.Minute)
		require.Len(t, f.kernel.writes(), 1)
		require.Empty(t, f.kernel.connected())
	})
}

func TestConnectRefuses(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		v := f.view(Config{})
		_, err := Connect(t.Context(), v, ConnectConfig{})
		require.ErrorIs(t, err, fabrics.ErrInvalid)
		f.kernel.checkErr = errors.ErrUnsupported
		_, err = Connect(t.Context(), v, ConnectConfig{Allow: AllowNQNs("*")})
		require.ErrorIs(t, err, errors.ErrUnsupported)
	})
}
