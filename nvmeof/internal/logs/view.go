package logs

import "github.com/nvmfkit/nvmfkit/internal/nvme"

// A View is the part of one generation that one reader sees. It takes a bit for
// each item.
type View[E Entry[E]] struct {
	Header nvme.LogHeader

	lsp               uint8 // what the reader asked for
	extended, showNCC bool
	first             *Item[E]
	hidden            []uint64 // a set of indexes; nil if it is empty

	// Item next is the first that may lie at or after offset, counted from the end
	// of the header. It saves a search when reads come in order. Item -1 is first.
	next, offset int
}

// newView returns the view of the items that pass both tests, and its digest.
func newView[E Entry[E]](items []*Item[E], test Test[E], q Query[E], showNCC bool) (v *View[E], sum uint64) {
	v = &View[E]{extended: q.Extended, showNCC: showNCC, first: q.First, next: -1}
	v.Header.Flags, v.Header.Length = q.Flags, nvme.LogHeaderSize
	if test != nil {
		v.Header.Flags &^= q.AllFlag
	}
	count := func(it *Item[E]) {
		v.Header.Records++
		v.Header.Length += uint32(it.length(v.extended))
	}
	if q.First != nil {
		count(q.First)
	}
	for i, it := range items {
		if (q.Test == nil || q.Test(it)) && (test == nil || test(it)) {
			count(it)
			sum += it.weight(showNCC)
			continue
		}
		if v.hidden == nil {
			v.hidden = make([]uint64, (len(items)+63)/64)
		}
		v.hidden[i/64] |= 1 << (i % 64)
	}
	return v, sum
}

// A Page is a view with the items of its generation.
type Page[E Entry[E]] struct {
	*View[E]
	items []*Item[E]
}

// NewPage returns a log page of extended entries that belongs to no [Log]. Its
// generation is a digest of them.
func NewPage[E Entry[E]](items []*Item[E]) Page[E] {
	v, sum := newView(items, nil, Query[E]{Extended: true, Flags: nvme.LSPExtended}, true)
	v.Header.Generation = sum
	return Page[E]{v, items}
}

// Read returns n bytes of the log from offset, with zeros past its end. It writes
// over *scratch.
func (p Page[E]) Read(offset, n int, scratch *[]byte) []byte {
	b, start := (*scratch)[:0], 0 // the offset in the log of b
	if offset-nvme.LogHeaderSize < p.offset {
		p.next, p.offset = -1, 0
	}
	if offset < nvme.LogHeaderSize {
		b = append(b, make([]byte, nvme.LogHeaderSize)...)
		p.Header.Put(b)
	}
	for ; p.next < len(p.items); p.next++ {
		it := p.item(p.next)
		if it == nil {
			continue
		}
		from := nvme.LogHeaderSize + p.offset
		to := from + it.length(p.extended)
		if to > offset && from < offset+n {
			if len(b) == 0 {
				start = from
			}
			b = it.append(b, p.extended, p.showNCC)
		}
		if to > offset+n {
			break // the next read starts at this item
		}
		p.offset += to - from
	}
	if len(b) == 0 {
		start = offset
	}
	b = append(b, make([]byte, max(offset-start+n-len(b), 0))...)
	*scratch = b
	return b[offset-start:][:n]
}

// item returns the item at an index, or nil if the reader does not see it.
func (p Page[E]) item(i int) *Item[E] {
	switch {
	case i < 0:
		return p.first
	case p.hidden != nil && p.hidden[i/64]&(1<<(i%64)) != 0:
		return nil
	}
	return p.items[i]
}
