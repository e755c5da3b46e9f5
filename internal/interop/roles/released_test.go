//go:build interop && linux

package roles

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

// release is the commit of the first release, whose programs are in the field.
const release = "082b010"

// buildReleased returns a directory with that release's ddc and cdc.
func buildReleased(t *testing.T) string {
	dir := t.TempDir()
	script := `cd "$(git rev-parse --show-toplevel)" && git archive "$1" | tar -xC "$2" && cd "$2" && go build -o bin/ ./examples/ddc ./examples/cdc`
	out, err := exec.Command("sh", "-c", script, "sh", release, dir).CombinedOutput()
	require.NoError(t, err, "the checkout needs its history: %s", out)
	return filepath.Join(dir, "bin")
}

func TestReleasedAndNewControllersWorkTogether(t *testing.T) {
	t.Parallel()
	old := buildReleased(t)
	released := map[string]string{"ddc": filepath.Join(old, "ddc"), "cdc": filepath.Join(old, "cdc")}
	current := map[string]string{"ddc": lab.Build(t, "examples/ddc"), "cdc": lab.Build(t, "examples/cdc")}
	for name, programs := range map[string]struct{ ddc, cdc string }{
		"released DDC": {released["ddc"], current["cdc"]},
		"released CDC": {current["ddc"], released["cdc"]},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			array, central, host := lab.NewHost(t, "array"), lab.NewHost(t, "central"), lab.NewHost(t, "host")
			lab.NewSwitch(t, array.Link("eth0", "192.0.2.7/24"), central.Link("eth0", "192.0.2.1/24"), host.Link("eth0", "192.0.2.9/24"))
			state := filepath.Join(t.TempDir(), "cdc.db")
			startDDCs := func(program, pushed, pulled string, more ...string) (ddcs []*lab.Process) {
				for _, flags := range []string{"-name push -register push -port 8010 -subsystem " + nqn + pushed, "-name pull -register pull -port 8011 -subsystem " + nqn + pulled} {
					ddcs = append(ddcs, array.Start(program, append(strings.Fields(flags+"@192.0.2.7:4420"), more...)...))
				}
				return ddcs
			}
			stop := func(all ...*lab.Process) {
				for _, p := range all {
					require.Zero(t, p.Stop())
				}
			}
			cdc, ddcs := central.Start(programs.cdc, "-name", "central", "-state", state), startDDCs(programs.ddc, "vol1", "vol2")
			awaitLog(t, host, "central", "vol1", "vol2")

			t.Log("the DDCs return with other volumes")
			stop(ddcs...)
			ddcs = startDDCs(programs.ddc, "vol3", "vol4")
			awaitLog(t, host, "central", "vol3", "vol4")

			t.Log("all are upgraded, and the state file is kept")
			stop(append(ddcs, cdc)...)
			central.Start(current["cdc"], "-name", "central", "-state", state)
			awaitLog(t, host, "central", "vol3", "vol4")
			ddcs = startDDCs(current["ddc"], "vol5", "vol6")
			awaitLog(t, host, "central", "vol5", "vol6")

			t.Log("the DDCs of the first pair de-register")
			stop(ddcs...)
			ddcs = startDDCs(programs.ddc, "vol7", "vol8", "-deregister")
			awaitLog(t, host, "central", "vol7", "vol8")
			stop(ddcs...)
			awaitLog(t, host, "central")
		})
	}
}
