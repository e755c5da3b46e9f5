package nvmfkit_test

import (
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// exported returns what the public packages export.
func exported(t *testing.T) (objects []types.Object) {
	own, all := packages(t)
	imp := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(all[path].Export) })
	for name, p := range own {
		if isInternal(name) || p.Name == "main" {
			continue
		}
		loaded, err := imp.Import(p.ImportPath)
		require.NoError(t, err)
		for _, id := range loaded.Scope().Names() {
			if token.IsExported(id) {
				objects = append(objects, loaded.Scope().Lookup(id))
			}
		}
	}
	require.NotEmpty(t, objects)
	return objects
}

// A struct that == accepts could never gain a slice or a hook without a break.
func TestSettingsCanGrow(t *testing.T) {
	for _, obj := range exported(t) {
		if _, ok := obj.(*types.TypeName); ok && (strings.HasSuffix(obj.Name(), "Config") || obj.Name() == "Options") {
			assert.False(t, types.Comparable(obj.Type()), "%v is comparable", obj.Type())
		}
	}
}

// What a public package exports is made of standard and public types alone.
func TestSignaturesHaveNoForeignTypes(t *testing.T) {
	_, all := packages(t)
	for _, obj := range exported(t) {
		for _, typ := range exportedTypes(obj) {
			types.TypeString(typ, func(from *types.Package) string {
				path := from.Path()
				assert.True(t, all[path].Standard || strings.HasPrefix(path, module) && !isInternal(path),
					"%s.%s exposes a type of %s", obj.Pkg().Name(), obj.Name(), path)
				return ""
			})
		}
	}
}

// exportedTypes returns the types that a consumer meets through obj.
func exportedTypes(obj types.Object) (met []types.Type) {
	if !obj.Exported() {
		return nil
	}
	typ := types.Unalias(obj.Type())
	if _, ok := obj.(*types.TypeName); !ok {
		return []types.Type{typ}
	}
	met = append(met, typ)
	for m := range types.NewMethodSet(types.NewPointer(typ)).Methods() {
		met = append(met, exportedTypes(m.Obj())...)
	}
	s, ok := typ.Underlying().(*types.Struct)
	if !ok {
		return append(met, typ.Underlying())
	}
	for f := range s.Fields() {
		met = append(met, exportedTypes(f)...)
	}
	return met
}
