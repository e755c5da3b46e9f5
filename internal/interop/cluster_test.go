//go:build interop && linux

package interop

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/internal/interop/peer"
)

// A consumer gets the committed etcdstore from a git URL by the README's command, for a
// program of its own, which is a copy of examples/standby. There the module's replace
// directive does not count, so the version of the root module that it names must exist.
func TestConsumerGetsEtcdstore(t *testing.T) {
	t.Parallel()
	root := run(t, ".", nil, "git", "rev-parse", "--show-toplevel")
	run(t, filepath.Join(root, "examples", "standby"), nil, "go", "mod", "download")
	work := t.TempDir()
	repo, program := filepath.Join(work, "repo"), filepath.Join(work, "program")
	run(t, work, nil, "git", "clone", "--quiet", root, repo)
	run(t, repo, nil, "git", "checkout", "--quiet", "-B", "main")
	require.NoError(t, os.CopyFS(program, os.DirFS(filepath.Join(repo, "examples", "standby"))))
	run(t, program, nil, "rm", "go.mod", "go.sum")
	readme, err := os.ReadFile(filepath.Join(repo, "README.md"))
	require.NoError(t, err)
	get := regexp.MustCompile(`go (get .*/etcdstore@main)`).FindSubmatch(readme)
	require.NotNil(t, get)

	env := []string{
		"GOPROXY=file://" + filepath.Join(run(t, ".", nil, "go", "env", "GOMODCACHE"), "cache", "download"),
		"GOPRIVATE=github.com/nvmfkit", "GOSUMDB=off", "GOMODCACHE=" + filepath.Join(work, "mod"),
		"GOFLAGS=-modcacherw -trimpath " + os.Getenv("GOFLAGS"), "GIT_ALLOW_PROTOCOL=file",
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://" + repo + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + module,
	}
	run(t, program, env, "go", "mod", "init", "example.org/program")
	run(t, program, env, "go", strings.Fields(string(get[1]))...)
	run(t, program, env, "go", "build", "-mod=mod")

	h := lab.NewHost(t, "consumer")
	p := h.Start(filepath.Join(program, "program"), "-iface", "lo", "-etcd", peer.StartEtcd(t, h).URL)
	p.Expect(`^advertising cdc "default-cdc"`)
	require.Zero(t, p.Stop())
}
