//go:build interop && linux

package standby

import (
	"os/exec"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

func TestFlagsAreThoseOfCDC(t *testing.T) {
	flags := func(example string, more ...string) []string {
		help, err := exec.CommandContext(t.Context(), lab.Build(t, "examples/"+example), "-h").CombinedOutput()
		require.NoError(t, err)
		return append(regexp.MustCompile(`(?m)^  -[^\t\n]+`).FindAllString(string(help), -1), more...)
	}
	assert.ElementsMatch(t, flags("cdc", "  -etcd URL", "  -cluster NAME", "  -timeout duration"), flags("standby", "  -state FILE"))
}
