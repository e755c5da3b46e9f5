package nvmfkit_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"go/token"
	"go/types"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// pages returns the text of the README and of each page of the manual, by path.
func pages(t *testing.T) map[string]string {
	paths, err := filepath.Glob("docs/*.md")
	require.NoError(t, err)
	require.NotEmpty(t, paths)
	texts := make(map[string]string)
	for _, path := range append(paths, "README.md") {
		texts[filepath.ToSlash(path)] = read(t, path)
	}
	return texts
}

func read(t *testing.T, path string) string {
	b, err := os.ReadFile(path)
	require.NoError(t, err)
	return strings.ReplaceAll(string(b), "\r\n", "\n")
}

func matches(pattern, text string) (groups []string) {
	for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		groups = append(groups, m[1])
	}
	return groups
}

// Each Go snippet is a whole file, but for its package clause.
func TestSnippetsCompile(t *testing.T) {
	dir, replace := t.TempDir(), make(map[string]string)
	args := []string{"build", "-overlay", filepath.Join(dir, "overlay.json")}
	for page, text := range pages(t) {
		for i, code := range matches("(?ms)^```go\n(.*?)^```", text) {
			if !regexp.MustCompile(`(?m)^package `).MatchString(code) {
				code = "package snippet; " + code
			}
			name := fmt.Sprintf("%s-%d", strings.TrimSuffix(filepath.Base(page), ".md"), i+1)
			file := filepath.Join(dir, name+".go")
			require.NoError(t, os.WriteFile(file, []byte(code), 0o600))
			replace["docs/"+name+"/snippet.go"], args = file, append(args, "./docs/"+name)
		}
	}
	require.Greater(t, len(replace), 1)
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": replace})
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(args[2], overlay, 0o600))
	out, err := exec.Command("go", args...).CombinedOutput()
	require.NoError(t, err, "%s", out)
}

func TestLinksLeadSomewhere(t *testing.T) {
	texts := pages(t)
	for page, text := range texts {
		assert.True(t, page == "README.md" || strings.Contains(texts["README.md"], "("+page+")"), "the README does not list %s", page)
		text = codeBlock.ReplaceAllString(text, "")
		for _, link := range matches(`\]\(([^):]+)\)`, text) {
			file, anchor, found := strings.Cut(link, "#")
			target := filepath.Join(filepath.Dir(page), cmp.Or(file, filepath.Base(page)))
			if _, err := os.Stat(target); assert.NoError(t, err, page) && found {
				assert.Contains(t, anchors(read(t, target)), anchor, "%s links to %s", page, link)
			}
		}
	}
}

var codeBlock = regexp.MustCompile("(?ms)^ *```.*?^ *```")

// anchors returns the anchor of each heading of a page, as GitHub makes them.
func anchors(text string) (all []string) {
	for _, heading := range matches(`(?m)^#+ (.+)`, codeBlock.ReplaceAllString(text, "")) {
		words := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading), "")
		all = append(all, strings.ReplaceAll(words, " ", "-"))
	}
	return all
}

// The conformance tables name tests and transcripts, which must exist.
func TestNamedTestsExist(t *testing.T) {
	exists := make(map[string]bool)
	require.NoError(t, filepath.WalkDir(".", func(path string, d fs.DirEntry, err error) error {
		if strings.HasSuffix(path, "_test.go") {
			for _, name := range matches(`(?m)^func (\w+)\(`, read(t, path)) {
				exists[name] = true
			}
		}
		exists[strings.TrimSuffix(d.Name(), ".txt")] = true
		return err
	}))
	for page, text := range pages(t) {
		for _, name := range matches("[`.]((?:Test|Benchmark|Fuzz)[A-Z]\\w+|\\d\\d(?:\\.\\d+)?-[a-z-]+)[`/]", text) {
			assert.True(t, exists[name], "%s names %s", page, name)
		}
	}
}

// A name such as ddc.Config.CDCs or SRQ.MaxQPs must exist. It begins with a public
// package, or with a type or field of any, and goes on by fields and methods.
func TestNamedAPIExists(t *testing.T) {
	meanings, public := make(map[string][]types.Type), make(map[string]bool)
	for _, obj := range exported(t) {
		public[obj.Pkg().Name()] = true
		meanings[obj.Pkg().Name()+"."+obj.Name()] = []types.Type{obj.Type()}
		meanings[obj.Name()] = append(meanings[obj.Name()], obj.Type())
		if s, ok := obj.Type().Underlying().(*types.Struct); ok {
			for f := range s.Fields() {
				meanings[f.Name()] = append(meanings[f.Name()], f.Type())
			}
		}
	}
	for page, text := range pages(t) {
		for _, name := range matches("`\\*?(\\w+(?:\\.[A-Z]\\w*)+)`", text) {
			parts := strings.Split(name, ".")
			first, rest := parts[0], parts[1:]
			if public[first] {
				first, rest = first+"."+rest[0], rest[1:]
			} else if !token.IsExported(first) {
				continue // another package
			}
			assert.True(t, slices.ContainsFunc(meanings[first], func(typ types.Type) bool { return has(typ, rest) }), "%s names %s", page, name)
		}
	}
}

// has reports whether a chain of fields and methods leads on from typ.
func has(typ types.Type, chain []string) bool {
	if len(chain) == 0 {
		return true
	}
	member, _, _ := types.LookupFieldOrMethod(typ, true, nil, chain[0])
	return member != nil && has(member.Type(), chain[1:])
}

func TestPackagesAreDocumented(t *testing.T) {
	own, _ := packages(t)
	readme := read(t, "README.md")
	for name, p := range own {
		assert.NotEmpty(t, p.Doc, "%s has no package comment", name)
		if isInternal(name) || p.Name == "main" || under(name, "examples") {
			continue
		}
		assert.Contains(t, readme, "`"+name+"`")
		tests, err := filepath.Glob(filepath.Join(p.Dir, "*_test.go"))
		require.NoError(t, err)
		examples := 0
		for _, path := range tests {
			examples += strings.Count(read(t, path), "\nfunc Example")
		}
		assert.Positive(t, examples, "%s has no example", name)
	}
}
