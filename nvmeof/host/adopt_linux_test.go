package host

import (
	"fmt"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof"
)

// sysfsWith returns a kernel with one live controller, which lacks the named attributes.
func sysfsWith(t *testing.T, address string, without ...string) linux {
	files := map[string]string{"transport": "tcp", "address": address, "subsysnqn": vol1, "hostnqn": string(me.NQN), "state": "live"}
	for _, name := range without {
		delete(files, name)
	}
	k := linux(t.TempDir())
	require.NoError(t, os.MkdirAll(k.path("sys/class/nvme/nvme0"), 0o755))
	for name, value := range files {
		require.NoError(t, os.WriteFile(k.path("sys/class/nvme/nvme0", name), []byte(value+"\n"), 0o644))
	}
	return k
}

func TestWhichConnectionIsWhichPath(t *testing.T) {
	const (
		linkLocal = "[fe80::1]:4420" // discovered on link a
		plain     = "traddr=192.0.2.1,trsvcid=4420"
	)
	from := func(ip string) Options { return Options{LocalAddr: netip.MustParseAddr(ip)} }
	for _, c := range []struct {
		path, sysfs, without string
		options              Options
		adopted              bool
		connects             int
		says                 string
	}{
		{path: linkLocal, sysfs: "traddr=fe80::1,trsvcid=4420,host_iface=a", adopted: true},
		{path: linkLocal, sysfs: "traddr=FE80:0::1%a,trsvcid=4420,src_addr=fe80::2", options: from("fe80::2%a"), adopted: true},
		{path: linkLocal, sysfs: "traddr=fe80::1,trsvcid=4420,host_traddr=fe80::2%a", options: Options{Link: "a"}, adopted: true},
		{path: linkLocal, sysfs: "traddr=fe80::1,trsvcid=4420,host_traddr=fe80::2,host_iface=a", options: from("fe80::2%a"), adopted: true},
		{path: linkLocal, sysfs: "traddr=fe80::1,trsvcid=4420,host_iface=b", connects: 1},
		{path: linkLocal, sysfs: "traddr=fe80::1%b,trsvcid=4420", connects: 1},
		{path: linkLocal, sysfs: "traddr=fe80::1,trsvcid=4420", says: "which way nvme0 goes"},
		{path: port1, sysfs: "traddr=192.000.002.001,trsvcid=4420", adopted: true},
		{path: port1, sysfs: "traddr=::ffff:192.0.2.1,trsvcid=4420,host_iface=a", adopted: true},
		{path: port1, sysfs: "traddr=array.example,trsvcid=4420", says: "address of nvme0"},
		{path: port1, sysfs: plain + ",src_addr=192.0.2.100", options: from("192.0.2.100"), adopted: true},
		{path: port1, sysfs: plain + ",src_addr=192.0.2.100", options: Options{Link: "a"}, adopted: true},
		{path: port1, sysfs: plain + ",src_addr=192.0.2.101", options: from("192.0.2.100"), connects: 1},
		{path: port1, sysfs: plain + ",host_iface=b", options: from("192.0.2.100"), connects: 1},
		{path: port1, sysfs: plain + ",host_iface=a", options: from("192.0.2.100"), says: "which way nvme0 goes"},
		{path: port1, sysfs: plain, options: Options{Link: "a"}, says: "which way nvme0 goes"},
		{path: port1, sysfs: plain, without: "state", adopted: true},
		{path: port1, sysfs: plain, without: "hostnqn", adopted: true, says: "no hostnqn"},
		{path: port1, sysfs: plain, without: "subsysnqn", says: "no subsysnqn"},
		{path: port1, sysfs: plain, without: "address", says: "no address"},
		{path: port1, sysfs: plain, without: "transport", says: "no transport"},
	} {
		t.Run(c.sysfs+"/"+c.without, func(t *testing.T) {
			all, err := sysfsWith(t, c.sysfs, c.without).controllers()
			simulate(t, func(t *testing.T, f *fabric) {
				f.kernel.others, f.kernel.scanErr = all, err
				f.serve(ddcA, volume(vol1, c.path))
				f.SetAddrs(twoLinks...)
				var cfg Config
				if c.path == linkLocal {
					f.SetAddrs(append(twoLinks, "a=fe80::9", "b=fe80::9")...)
					f.net.At("192.0.2.1", "a=fe80::1")
					cfg.Links = []string{"a"}
					f.advertise(nvmeof.Controller{Instance: "array"}, ddcA)
				} else {
					cfg.Static = static(ddcA)
				}
				connector := f.connect(f.view(cfg), ConnectConfig{Options: func(Path) Options { return c.options }})
				errs := record(connector.Watch(t.Context()))
				pass(time.Minute)
				assert.Len(t, f.kernel.writes(), c.connects)
				conns := connector.Connections()
				assert.Equal(t, c.adopted, len(conns) == 1 && conns[0].Adopted && conns[0].Live)
				if c.says == "" {
					assert.Empty(t, errs())
				} else {
					assert.Contains(t, fmt.Sprint(errs()), c.says)
				}
			})
		})
	}
}

// The kernel shows src_addr only while a connection is live.
func TestAmbiguityEndsWhenTheSourceShows(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		f.SetAddrs(twoLinks...)
		f.serve(ddcA, volume(vol1, port1))
		f.advertise(nvmeof.Controller{Instance: "array"}, ddcA)
		f.kernel.add(existing(me.NQN, volume(vol1, port1)))
		c := f.connect(f.view(Config{}), ConnectConfig{})
		errs := record(c.Watch(t.Context()))
		pass(time.Minute)
		require.Len(t, errs(), 2)
		require.Empty(t, f.kernel.writes())

		for _, source := range []netip.Addr{netip.MustParseAddr("192.0.2.101"), {}} {
			f.kernel.show("nvme0", func(c *kernelController) { c.source = source })
			pass(time.Minute)
			require.Equal(t, []string{port1 + " ", port1 + " a"}, f.kernel.through())
			require.Len(t, c.Connections(), 2)
		}
	})
}

// A connection whose fabric is down shows no source, and must not hold back the other.
func TestReconnectingGoesByTheRoutes(t *testing.T) {
	simulate(t, func(t *testing.T, f *fabric) {
		f.SetAddrs(twoLinks...)
		f.serve(ddcA, volume(vol1, port1))
		f.advertise(nvmeof.Controller{Instance: "array"}, ddcA)
		f.kernel.add(existing(me.NQN, volume(vol1, port1)))
		f.kernel.show("nvme0", inState(Connecting))
		f.connect(f.view(Config{}), ConnectConfig{})
		for range 2 {
			pass(time.Minute)
			require.Equal(t, []string{port1 + " ", port1 + " b"}, f.kernel.through())
			f.kernel.show("nvme0", inState(Live))
		}
	})
}
