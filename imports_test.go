package nvmfkit_test

import (
	"bytes"
	"encoding/json"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const module = "github.com/nvmfkit/nvmfkit/"

// A pkg is what "go list" says of a package.
type pkg struct {
	ImportPath, Name, Dir, Doc, Export string
	Standard                           bool
	GoFiles, CgoFiles, Imports, Deps   []string
}

var listed = sync.OnceValues(func() (map[string]pkg, error) {
	out, err := exec.Command("go", "list", "-json", "-deps", "-export", "./...").Output()
	all := make(map[string]pkg)
	for d := json.NewDecoder(bytes.NewReader(out)); err == nil && d.More(); {
		var p pkg
		err = d.Decode(&p)
		all[p.ImportPath] = p
	}
	return all, err
})

// packages returns this module's packages, by their paths within it, and all
// that they depend on, by import path.
func packages(t *testing.T) (own, all map[string]pkg) {
	all, err := listed()
	require.NoError(t, err)
	own = make(map[string]pkg)
	for path, p := range all {
		if name, ok := strings.CutPrefix(path, module); ok {
			own[name] = p
		}
	}
	require.Contains(t, own, "mdns")
	return own, all
}

// under reports whether path is one of roots or below one.
func under(path string, roots ...string) bool {
	return slices.ContainsFunc(roots, func(root string) bool { return strings.HasPrefix(path+"/", root+"/") })
}

func isInternal(path string) bool { return slices.Contains(strings.Split(path, "/"), "internal") }

func TestImportRules(t *testing.T) {
	own, all := packages(t)
	peers := []string{"mdns", "dnssd/unicast", "dnssd/proxy", "nvmeof"}
	for name, p := range own {
		assert.Empty(t, p.CgoFiles, "%s: only the tag ibverbs needs cgo", name)
		for _, path := range p.Imports {
			assert.False(t, under(name, "examples") && !all[path].Standard && (isInternal(path) || !strings.HasPrefix(path, module)),
				"%s imports %s: an example uses this module's public packages only", name, path)
		}
		for _, path := range p.Deps {
			if all[path].Standard || under(name, "examples", "internal/interop") {
				continue
			}
			dep := strings.TrimPrefix(path, module)
			for rule, broken := range map[string]bool{
				"it needs the standard library only": name == "txtrecord" || name == "nvmeof/fabrics",
				"it needs txtrecord only":            name == "dnssd" && dep != "txtrecord",
				"they meet in dnssd":                 slices.Contains(peers, name) && slices.Contains(peers, dep),
				"a role takes any transport":         under(name, "nvmeof") && under(dep, "mdns", "dnssd/unicast", "github.com/miekg/dns"),
				"it knows nothing of NVMe":           under(name, "mdns", "dnssd") && under(dep, "nvmeof", "offload", "internal/nvme"),
				"it knows nothing of DNS":            under(name, "offload") && (under(dep, "mdns", "dnssd", "github.com/miekg/dns") || under(dep, "nvmeof") && dep != "nvmeof/fabrics"),
				"only offload links it":              under(dep, "github.com/Mellanox/rdmamap") && !under(name, "offload") && !isInternal(name),
				"only boltstore links it":            under(dep, "go.etcd.io/bbolt") && name != "nvmeof/cdc/boltstore",
				"it is for tests":                    under(dep, "github.com/stretchr/testify", "go.uber.org/goleak", "internal/simnet", "nvmeof/nvmeoftest") && !isInternal(name),
				"the roles' own tests import it":     name == "nvmeof/nvmeoftest" && under(dep, "nvmeof/host", "nvmeof/ddc", "nvmeof/cdc", "nvmeof/nvmetcp"),
			} {
				assert.False(t, broken, "%s depends on %s: %s", name, dep, rule)
			}
		}
	}
}

func TestEngineHasNoSocketsGoroutinesOrClock(t *testing.T) { assertPure(t, "mdns/internal/engine") }

func TestReconcilerHasNoSocketsGoroutinesOrClock(t *testing.T) {
	assertPure(t, "nvmeof/ddc/internal/reconcile")
}

func assertPure(t *testing.T, path string) {
	own, _ := packages(t)
	engine := own[path]
	require.NotEmpty(t, engine.GoFiles)
	for _, path := range []string{"net", "os", "sync", "context"} {
		assert.NotContains(t, engine.Imports, path)
	}
	for _, name := range engine.GoFiles {
		file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(engine.Dir, name), nil, 0)
		require.NoError(t, err)
		for n := range ast.Preorder(file) {
			switch n := n.(type) {
			case *ast.GoStmt:
				t.Errorf("%s starts a goroutine", name)
			case *ast.SelectorExpr:
				assert.NotRegexp(t, `^time\.(Now|Since|Until|Sleep|After|Tick|New)|^wait\.(Jitter|Sleep|Signal|Mutex)`, types.ExprString(n), name)
			}
		}
	}
}
