package host

import (
	"slices"
	"strings"
)

// A Policy says whether a path may be connected. Whoever is on the network can
// offer any name at any address, so a policy that guards against more than
// mistakes also looks at [fabrics.Entry.Addr] or [Path.Sources].
type Policy func(Path) bool

// AllowNQNs returns a policy that allows the subsystems whose whole name
// matches a pattern. In a pattern * stands for any text, and every other
// character for itself.
func AllowNQNs(patterns ...string) Policy {
	patterns = slices.Clone(patterns)
	return func(p Path) bool {
		return slices.ContainsFunc(patterns, func(pattern string) bool { return match(pattern, string(p.Entry.NQN)) })
	}
}

func match(pattern, name string) bool {
	parts := strings.Split(pattern, "*")
	name, ok := strings.CutPrefix(name, parts[0])
	if len(parts) == 1 {
		return ok && name == ""
	}
	last := len(parts) - 1
	for i := 1; ok && i < last; i++ {
		_, name, ok = strings.Cut(name, parts[i])
	}
	return ok && strings.HasSuffix(name, parts[last])
}
