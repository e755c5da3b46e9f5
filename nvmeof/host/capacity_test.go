//go:build !race

package host

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// The race detector makes these logs of 64 MiB too slow.
func TestViewReadsAllThatACDCHolds(t *testing.T) {
	label := strings.Repeat("x", fabrics.MaxLabelLen)
	for name, tt := range map[string]struct {
		attributes []fabrics.Attribute
		label      string
		lacks      nvmetcp.Steps
	}{
		"labels":     {label: label},
		"attributes": {attributes: []fabrics.Attribute{{Type: 0xff00, Value: make([]byte, 100)}}, lacks: nvmetcp.StepExtended},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, f *fabric) {
				entries := volumes("v", 50_000)
				for i := range entries {
					entries[i].Label, entries[i].Attributes = label, tt.attributes
				}
				f.serveAs(nvmetcp.ServerConfig{Role: fabrics.CDC}, ddcA, entries...)
				v := f.view(Config{Static: static(ddcA), NoRegister: true})
				pass(time.Second)
				paths := v.Paths()
				require.Equal(t, len(entries), len(paths))
				require.Equal(t, tt.label, paths[0].Entry.Label)
				require.Equal(t, tt.lacks, paths[0].Sources[0].Lacks)
			})
		})
	}
}
