package engine

import "slices"

// A bag is a set that, unlike a map, is cheap when small and has an order that
// depends only on its history, which keeps a seeded run repeatable.
type bag[T comparable] struct {
	items []T
	index map[T]int32 // only once it has been large
}

const smallBag = 16

func (b *bag[T]) len() int { return len(b.items) }

func (b *bag[T]) find(x T) int {
	if b.index == nil {
		return slices.Index(b.items, x)
	}
	if i, ok := b.index[x]; ok {
		return int(i)
	}
	return -1
}

// add adds x, unless it is there.
func (b *bag[T]) add(x T) {
	if b.find(x) >= 0 {
		return
	}
	b.items = append(b.items, x)
	if b.index != nil {
		b.index[x] = int32(len(b.items) - 1)
	} else if len(b.items) > smallBag {
		b.index = make(map[T]int32)
		for i, x := range b.items {
			b.index[x] = int32(i)
		}
	}
}

// remove removes x, if it is there, and puts the last item in its place.
func (b *bag[T]) remove(x T) {
	i, last := b.find(x), len(b.items)-1
	if i < 0 {
		return
	}
	b.items[i] = b.items[last]
	if b.index != nil {
		b.index[b.items[i]] = int32(i)
		delete(b.index, x)
	}
	clear(b.items[last:])
	b.items = b.items[:last]
}

// snapshot returns the items in a slice that later changes leave alone.
func (b *bag[T]) snapshot() []T { return slices.Clone(b.items) }
