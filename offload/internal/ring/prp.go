package ring

import (
	"encoding/binary"
	"math/bits"
)

const prpSize = 8

// ListSize returns the room that BuildPRPs needs for up to n bytes. It is a
// power of two, so lists packed side by side cross a page only when they must.
func ListSize(n, page int) int {
	entries := (n + page - 1) / page
	if perPage := page / prpSize; entries-1 > perPage {
		entries += entries / (perPage - 1) // the slots that chain
	}
	return prpSize << bits.Len(uint(entries-1))
}

// BuildPRPs describes n contiguous bytes at the page-aligned bus address addr,
// and returns PRP2; PRP1 is addr. If it needs a list, it writes that to list,
// which the drive sees at listAddr (NVMe Base Specification 2.1 §4.3.1).
func BuildPRPs(addr uint64, n, page int, list []byte, listAddr uint64) uint64 {
	size := uint64(page)
	switch {
	case n <= page:
		return 0
	case n <= 2*page:
		return addr + size
	}
	slot := listAddr
	put := func(v uint64) {
		binary.LittleEndian.PutUint64(list[slot-listAddr:], v)
		slot += prpSize
	}
	for left := n - page; left > 0; left -= page {
		if next := slot + prpSize; next&(size-1) == 0 && left > page {
			put(next) // a page's last slot chains, unless it ends the list
		}
		addr += size
		put(addr)
	}
	return listAddr
}
