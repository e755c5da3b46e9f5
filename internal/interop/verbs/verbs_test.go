//go:build interop && linux

package verbs

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/offload"
)

func TestMain(m *testing.M) { lab.Main(m, nil) }

// envBuilt tells the test in the guest where its programs were built.
const envBuilt = "VERBS_BUILT"

func TestSoftRoCE(t *testing.T) {
	dir := os.Getenv(envBuilt)
	if dir == "" {
		dir = t.TempDir()
		for _, args := range [][]string{
			{"go", "test", "-c", "-vet=off", "-tags", "ibverbs", "-o", dir + "/", "../../../offload", "./testdata/guest"},
			{"cc", "-shared", "-fPIC", "-Wall", "-Werror", "-o", dir + "/libnvmf.so", "testdata/libnvmf.c", "-libverbs"},
		} {
			out, err := exec.Command(args[0], args[1:]...).CombinedOutput()
			require.NoError(t, err, "%s", out)
		}
	}
	if !lab.InGuest(t, lab.Guest{Kernel: lab.Linux61, Env: []string{envBuilt + "=" + dir}}) {
		return
	}
	lab.Veth(t, "d0", "192.0.2.1/24", "2001:db8::1/64")
	lab.SoftRoCE(t, "rxe0", "d0")

	run := func(name, preload, program string, args ...string) {
		t.Run(name, func(t *testing.T) {
			cmd := exec.Command(filepath.Join(dir, program), append(args, "-test.v", "-test.timeout=4m")...)
			cmd.Env = append(os.Environ(), "LD_PRELOAD="+preload)
			out, err := cmd.CombinedOutput()
			require.NoError(t, err, "%s", out)
			passed := strings.Count(string(out), "\n--- PASS")
			require.NotZero(t, passed)
			t.Logf("%d tests passed", passed)
		})
	}
	run("Conformance", "", "offload.test", "-device=rxe0", "-addr=192.0.2.1", "-test.run=^Test")
	run("IPv6", "", "offload.test", "-device=rxe0", "-addr=2001:db8::1", "-test.run=^(TestPrivateData|TestCommandData)$")
	run("StockLibrary", "", "guest.test", "-test.run=^TestStock")
	run("ProposalLibrary", filepath.Join(dir, "libnvmf.so"), "guest.test", "-test.run=^TestProposal")

	t.Run("ProbeWithoutCgo", func(t *testing.T) {
		reports, err := offload.Probe()
		require.NoError(t, err)
		require.Len(t, reports, 1)
		require.Contains(t, reports[0].Reason, "capability bit 60 is clear")
	})
}
