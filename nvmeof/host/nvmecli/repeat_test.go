package nvmecli

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/host"
)

func TestRepeatedLine(t *testing.T) {
	const first = "-t tcp -a 192.0.2.1 -l 30\n"
	for line, named := range map[string]bool{
		"--transport=tcp --traddr=192.0.2.1 -s 8009 -l 30": false,
		"-t tcp -a 192.0.2.2 -l 60":                        false,
		"-t tcp -a 192.0.2.1 -f eth1 -l 60":                false,
		"-t tcp -a 192.0.2.1 -l 60":                        true,
		"-t tcp -a 192.0.2.1 -l 30 -S " + secret:           true,
		"-t tcp -a 192.0.2.1 -l 30 -n nqn.other -g":        true,
	} {
		r, err := configure(t, "discovery.conf", first+line)
		require.NoError(t, err)
		require.Equal(t, host.Options{LossTimeout: 30 * time.Second}, r.connect.Options(r.path()), line)
		if named {
			require.Len(t, r.problems, 1, line)
			require.ErrorContains(t, r.problems[0], "line 2: its options are not used")
		} else {
			require.Empty(t, r.problems, line)
		}
	}
}
