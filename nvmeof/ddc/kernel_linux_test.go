package ddc_test

import (
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmet"
)

// A configfs is a directory that reads like the kernel target's, with one port.
type configfs struct {
	*fabric
	dir    string
	target *nvmet.Target
}

func (f *fabric) configfs(addr, port string) configfs {
	sysfs := f.TempDir()
	c := configfs{fabric: f, dir: filepath.Join(sysfs, "kernel/config/nvmet")}
	c.write("ports/1/addr_trtype", "tcp")
	c.write("ports/1/addr_traddr", addr)
	c.write("ports/1/addr_trsvcid", port)
	var err error
	c.target, err = nvmet.Open(nvmet.Config{Sysfs: sysfs})
	require.NoError(f, err)
	return c
}

func (c configfs) write(name, text string) {
	name = filepath.Join(c.dir, name)
	require.NoError(c, os.MkdirAll(filepath.Dir(name), 0o755))
	require.NoError(c, os.WriteFile(name, []byte(text), 0o644))
}

func (c configfs) serve(name, anyHost string, hosts ...string) {
	c.write("ports/1/subsystems/"+prefix+name, "")
	c.write("subsystems/"+prefix+name+"/attr_allow_any_host", anyHost)
	for _, host := range hosts {
		c.write("subsystems/"+prefix+name+"/allowed_hosts/"+prefix+host, "")
	}
}

func TestStandsForTheKernel(t *testing.T) {
	bothWays(t, func(f *fabric) {
		kernel := f.configfs(ddcA, "4420")
		kernel.serve("open", "1")
		kernel.serve("h1only", "0", "h1")
		kernel.serve("nobody", "0")
		f.startCDC(cdc.Config{}, "a="+cdcA)
		d := f.start(ddc.Config{Target: kernel.target, Exports: volumes("own"), Advertise: nvmeof.AdvertiseConfig{StayListed: true}})
		assert.Equal(f, "h1only open own", f.logFor(ddcA, "h1"))
		assert.Equal(f, "open own", f.logFor(ddcA, "h2"))

		kernel.serve("later", "1")
		pass(2 * time.Second)
		assert.Equal(f, "later open own", f.log(cdcA))
		require.NoError(f, d.SetExports(volumes("other")))
		assert.Equal(f, "later open other", f.log(cdcA))

		require.NoError(f, d.Deregister(f.Context()))
		kernel.serve("last", "1")
		pass(2 * time.Second)
		assert.Empty(f, f.log(cdcA), "the kernel does not undo Deregister")
		assert.Equal(f, "last later open other", f.log(ddcA))

		require.NoError(f, os.RemoveAll(kernel.dir))
		for _, err := range d.Watch(f.Context()) {
			if err != nil {
				assert.ErrorContains(f, err, "following the kernel target")
				break
			}
		}
		assert.Equal(f, "last later open other", f.log(ddcA), "the last state stands")
	})
}

func TestLeavesTheKernelItsPort(t *testing.T) {
	simulate(t, nvmeof.NoRegistration, func(f *fabric) {
		kernel := f.configfs(ddcA, "8009")
		kernel.serve("open", "1")
		cfg := f.config(ddc.Config{Target: kernel.target})
		cfg.Controller.Addrs = []netip.Addr{netip.MustParseAddr(ddcA)}
		f.net.Listen(ddcA + ":8009") // as the kernel does, so that a second listener would fail
		d, err := ddc.Start(f.Context(), cfg)
		require.NoError(f, err)
		defer d.Close()
		assert.Equal(f, fabrics.DiscoveryNQN, f.advertised().NQN)
	})
}
