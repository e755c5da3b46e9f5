package offload

import "math/bits"

// A pagePool hands out runs of staging pages. It takes the lowest run that
// fits, which keeps the pages in use few and warm.
type pagePool struct {
	used []uint64 // a bit for each page
	size int
}

func newPagePool(size int) pagePool {
	return pagePool{used: make([]uint64, (size+63)/64), size: size}
}

// take returns the first of n contiguous pages.
func (p *pagePool) take(n int) (first int, ok bool) {
	for first = p.find(0, p.size, false); first+n <= p.size; {
		end := p.find(first, first+n, true)
		if end == first+n {
			p.flip(first, n)
			return first, true
		}
		first = p.find(end, p.size, false)
	}
	return 0, false
}

// give returns the pages that take gave.
func (p *pagePool) give(first, n int) { p.flip(first, n) }

// find returns the first page from i that is used, or free, or else end.
func (p *pagePool) find(i, end int, used bool) int {
	for ; i < end; i = i&^63 + 64 {
		word := p.used[i/64]
		if !used {
			word = ^word
		}
		if word >>= i % 64; word != 0 {
			return min(i+bits.TrailingZeros64(word), end)
		}
	}
	return end
}

func (p *pagePool) flip(i, n int) {
	for n > 0 {
		run := min(n, 64-i%64)
		p.used[i/64] ^= (1<<run - 1) << (i % 64)
		i, n = i+run, n-run
	}
}
