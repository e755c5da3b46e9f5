//go:build interop && linux

// Package interop tests the module from outside, as a consumer gets it. Its
// subpackages test it against real peers.
package interop

import (
	"archive/zip"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

func TestMain(m *testing.M) { lab.Main(m, nil) }

const module = "github.com/nvmfkit/nvmfkit"

func run(t *testing.T, dir string, env []string, program string, args ...string) string {
	t.Helper()
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	require.NoError(t, err, "%s %v: %s", program, args, &stderr)
	return strings.TrimSpace(string(out))
}

// A consumer installs the committed examples/fabric without cgo, from a git URL
// and from a module zip, and runs it. Its dependencies come from this machine's
// module cache, so nothing is fetched.
func TestConsumerInstallsFabric(t *testing.T) {
	root := run(t, ".", nil, "git", "rev-parse", "--show-toplevel")
	cached := "file://" + filepath.Join(run(t, ".", nil, "go", "env", "GOMODCACHE"), "cache", "download")
	flags := "GOFLAGS=-modcacherw -trimpath " + os.Getenv("GOFLAGS")
	work := t.TempDir()
	repo, proxy := filepath.Join(work, "repo"), filepath.Join(work, "proxy")
	run(t, work, nil, "git", "clone", "--quiet", root, repo)
	run(t, repo, nil, "git", "checkout", "--quiet", "-B", "main")
	writeProxy(t, repo, filepath.Join(proxy, module, "@v"), "v0.0.1")

	for _, source := range []struct {
		version string
		env     []string
	}{
		{"main", []string{
			"GOPROXY=" + cached, "GOPRIVATE=github.com/nvmfkit", "GIT_ALLOW_PROTOCOL=file",
			"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://" + repo + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + module,
		}},
		{"v0.0.1", []string{"GOPROXY=file://" + proxy + "," + cached}},
	} {
		bin := t.TempDir()
		env := append(source.env, "CGO_ENABLED=0", "GOSUMDB=off", flags, "GOBIN="+bin, "GOMODCACHE="+filepath.Join(work, "mod"))
		run(t, work, env, "go", "install", module+"/examples/fabric@"+source.version)
		assert.Regexp(t, `cdc ".*": subsystem \S+:pulled`, lab.NewHost(t, "consumer").Run(filepath.Join(bin, "fabric")))
	}
}

// writeProxy lays the module in repo out as a version in a module proxy's folder.
func writeProxy(t *testing.T, repo, dir, version string) {
	require.NoError(t, os.MkdirAll(dir, 0o755))
	f, err := os.Create(filepath.Join(dir, version+".zip"))
	require.NoError(t, err)
	defer f.Close()
	z, files := zip.NewWriter(f), os.DirFS(repo)
	require.NoError(t, fs.WalkDir(files, ".", func(path string, d fs.DirEntry, err error) error {
		if _, missing := fs.Stat(files, path+"/go.mod"); path == ".git" || path != "." && missing == nil { // a module of its own
			return fs.SkipDir
		} else if err != nil || d.IsDir() {
			return err
		}
		data, err := fs.ReadFile(files, path)
		require.NoError(t, err)
		w, err := z.Create(module + "@" + version + "/" + path)
		require.NoError(t, err)
		_, err = w.Write(data)
		return err
	}))
	require.NoError(t, z.Close())
	mod, err := fs.ReadFile(files, "go.mod")
	require.NoError(t, err)
	for name, data := range map[string]string{"list": version, version + ".mod": string(mod), version + ".info": `{"Version":"` + version + `"}`} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(data), 0o644))
	}
}
