package cdc

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// describeChange names what differs between two states of the zones, for an audit event.
func describeChange(old, next zoning.DB) string {
	groups := differences(old.Groups, next.Groups, func(g zoning.Group) zoning.GroupID { return g.ID }, describeGroupChange)
	aliases := differences(old.Aliases, next.Aliases, func(a zoning.Alias) string { return a.Name }, changedUnless(equalAliases))
	var texts []string
	for _, d := range groups {
		texts = append(texts, fmt.Sprintf("group %v %s", d.key, d.how))
	}
	return cmp.Or(firstFew(append(texts, named("alias", aliases)...)), "no zone changed")
}

func describeGroupChange(was, is zoning.Group) string {
	if was.Equal(is) {
		return ""
	}
	how := "changed"
	if is.Inactive && !was.Inactive {
		how = "deactivated"
	} else if was.Inactive && !is.Inactive {
		how = "activated"
	}
	zones := differences(was.Zones, is.Zones, func(z zoning.Zone) string { return z.Name }, changedUnless(zoning.Zone.Equal))
	if len(zones) > 0 {
		how += " (" + firstFew(named("zone", zones)) + ")"
	}
	return how
}

// A difference says how the element with a key has changed.
type difference[K comparable] struct {
	key K
	how string
}

// differences compares two lists by key. Describe returns "" for elements that are the same.
func differences[E any, K comparable](old, next []E, key func(E) K, describe func(was, is E) string) (all []difference[K]) {
	before := make(map[K]int, len(old))
	for i, e := range old {
		before[key(e)] = i
	}
	for _, e := range next {
		how := "added"
		if i, ok := before[key(e)]; ok {
			how = describe(old[i], e)
		}
		if delete(before, key(e)); how != "" {
			all = append(all, difference[K]{key(e), how})
		}
	}
	for _, e := range old {
		if _, gone := before[key(e)]; gone {
			all = append(all, difference[K]{key(e), "removed"})
		}
	}
	return all
}

func changedUnless[E any](equal func(a, b E) bool) func(was, is E) string {
	return func(was, is E) string {
		if equal(was, is) {
			return ""
		}
		return "changed"
	}
}

func named(what string, all []difference[string]) (texts []string) {
	for _, d := range all {
		texts = append(texts, fmt.Sprintf("%s %q %s", what, d.key, d.how))
	}
	return texts
}

func firstFew(texts []string) string {
	const most = 8
	if more := len(texts) - most; more > 0 {
		texts = append(slices.Clip(texts[:most]), fmt.Sprint(more, " more"))
	}
	return strings.Join(texts, ", ")
}
