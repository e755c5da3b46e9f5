package ddc_test

import (
	"context"
	"fmt"
	"net/netip"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func startPushing(b *testing.B, name string, to netip.AddrPort, exports []ddc.Export) *ddc.DDC {
	d, err := ddc.Start(b.Context(), ddc.Config{
		Controller: nvmeof.Controller{Instance: name}, External: true, Exports: exports,
		Advertise: nvmeof.AdvertiseConfig{Registration: nvmeof.Push}, CDCs: []netip.AddrPort{to},
	})
	require.NoError(b, err)
	return d
}

func awaitUpToDate(b *testing.B, d *ddc.DDC) {
	for ev, err := range d.Watch(b.Context()) {
		if require.NoError(b, err); ev.Status.Registered && !ev.Status.Pending {
			return
		}
	}
}

// BenchmarkOneChange replaces one of 15,000 exports, at a CDC that only acknowledges it.
func BenchmarkOneChange(b *testing.B) {
	s, err := nvmetcp.NewServer(nvmetcp.ServerConfig{NQN: prefix + "cdc", Role: fabrics.CDC,
		Register: func(context.Context, nvmetcp.Peer, nvmetcp.Registration) error { return nil }})
	require.NoError(b, err)
	defer s.Close()
	l := loopback()[0]
	go s.Serve(l) //nolint:errcheck // it ends at Close
	exports := many(15_000)
	d := startPushing(b, "array", endpoint.AddrOf(l), exports)
	defer d.Close()
	awaitUpToDate(b, d)
	for i := 0; b.Loop(); i++ {
		exports[7000].Entry.NQN = fabrics.NQN(fmt.Sprint(prefix, "changed", i))
		require.NoError(b, d.SetExports(exports))
		awaitUpToDate(b, d)
	}
}

// BenchmarkManyPush has DDCs push 10 entries each to a CDC in the same process.
func BenchmarkManyPush(b *testing.B) {
	for _, n := range []int{20, 200, 500} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			for b.Loop() {
				listeners := loopback()
				c, err := cdc.Start(b.Context(), cdc.Config{Listeners: listeners})
				require.NoError(b, err)
				all := make([]*ddc.DDC, n)
				for i := range all {
					exports := many(10)
					for j := range exports {
						exports[j].Entry.NQN += fabrics.NQN(fmt.Sprint("-", i))
					}
					all[i] = startPushing(b, fmt.Sprint("array", i), endpoint.AddrOf(listeners[0]), exports)
				}
				for _, d := range all {
					awaitUpToDate(b, d)
				}
				var mem runtime.MemStats
				runtime.ReadMemStats(&mem)
				b.ReportMetric(float64(mem.Sys)/(1<<20), "MiB")
				c.Close()
				for _, d := range all {
					d.Close()
				}
			}
		})
	}
}
