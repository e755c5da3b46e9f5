//go:build interop && linux

package interop

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

// A consumer's module tests a CDC restart and a link failure with nvmeoftest, where no
// socket could work.
func TestConsumerTestsWithTheKit(t *testing.T) {
	t.Parallel()
	root, product := run(t, ".", nil, "git", "rev-parse", "--show-toplevel"), t.TempDir()
	require.NoError(t, os.CopyFS(product, os.DirFS(filepath.Join("testdata", "product"))))
	env := []string{
		"GOPROXY=file://" + filepath.Join(run(t, ".", nil, "go", "env", "GOMODCACHE"), "cache", "download"),
		"GOSUMDB=off", "GOFLAGS=-mod=mod " + os.Getenv("GOFLAGS"),
	}
	run(t, product, env, "go", "mod", "init", "example.org/product")
	run(t, product, env, "go", "mod", "edit", "-require", module+"@v0.0.0", "-replace", module+"="+root)
	run(t, product, env, "go", "test", "-c")

	h := lab.NewHost(t, "consumer")
	h.Run("ip", "link", "set", "lo", "down")
	require.Empty(t, h.Run("ip", "link", "show", "up"))
	start := time.Now()
	out := h.Run(filepath.Join(product, "product.test"), "-test.v", "-test.timeout=1m")
	t.Log("the module's tests took", time.Since(start))
	for _, name := range []string{"CDCRestart/kit", "CDCRestart/mdns", "LinkFailure/kit", "LinkFailure/mdns"} {
		assert.Contains(t, out, "--- PASS: Test"+name)
	}
}
