//go:build interop && linux

package lab_test

import (
	"context"
	"fmt"
	"net"
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

func TestMain(m *testing.M) {
	lab.Main(m, map[string]lab.Program{"listen": func(ctx context.Context, args []string) error {
		l, err := net.Listen("tcp", args[0])
		if err != nil {
			return err
		}
		fmt.Println("listening")
		<-ctx.Done()
		return l.Close()
	}})
}

func TestRoutedHosts(t *testing.T) {
	a, router, b := lab.NewHost(t, "a"), lab.NewHost(t, "router"), lab.NewHost(t, "b")
	lab.NewSwitch(t, a.Link("eth0", "192.0.2.2/24"), router.Link("eth0", "192.0.2.1/24"))
	lab.Wire(router.Link("eth1", "198.51.100.1/24"), b.Link("eth0", "198.51.100.2/24"))
	router.Forward()
	a.Route("default", "192.0.2.1")
	b.Route("default", "198.51.100.1")

	p := b.Go("listen", "198.51.100.2:8009")
	p.Expect("listening")
	a.Do(func() {
		c, err := net.DialTimeout("tcp", "198.51.100.2:8009", lab.Patience)
		require.NoError(t, err)
		c.Close()
	})
	require.Zero(t, p.Stop())

	a.Sh("touch /run/only-on-a")
	_, code := b.Try("test", "-e", "/run/only-on-a")
	require.Equal(t, 1, code)
}

func TestIsolated(t *testing.T) {
	if !lab.Isolated(t) {
		return
	}
	lab.Wire(lab.Self(t).Link("lab0"), lab.NewHost(t, "peer").Link("lab0"))
	links, err := net.Interfaces()
	require.NoError(t, err)
	var up []string
	for _, l := range links {
		if l.Flags&net.FlagUp != 0 {
			up = append(up, l.Name)
		}
	}
	require.Equal(t, []string{"lo", "lab0"}, up)
}

func TestGuest(t *testing.T) {
	if !lab.InGuest(t, lab.Guest{Kernel: lab.Linux61, QEMUArgs: lab.NVMeDrive(t, "S1", 1<<20)}) {
		return
	}
	require.Error(t, os.WriteFile("written-by-guest", nil, 0o644))
	lab.Configfs(t)
	lab.Modprobe(t, "nvme")
	lab.Veth(t, "d0", "192.0.2.1/24")
	lab.SoftRoCE(t, "rxe0", "d0")
	require.DirExists(t, "/sys/class/infiniband/rxe0/ports")
	lab.Eventually(t, "the drive", func() bool {
		_, err := os.Stat("/dev/nvme0n1")
		return err == nil
	})
}
