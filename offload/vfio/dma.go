package vfio

import (
	"fmt"
	"os"
	"slices"
	"syscall"

	"github.com/nvmfkit/nvmfkit/offload"
)

// An extent is the bus addresses from start up to end.
type extent struct{ start, end uint64 }

func (e extent) size() uint64 { return e.end - e.start }

// An addressSpace hands out the bus addresses that a drive sees.
type addressSpace struct {
	windows []extent
	used    []extent // in order
}

// firstAddress keeps clear of the 32-bit bridge windows, where a switch might
// route a transfer to another device before the IOMMU sees it.
const firstAddress = 1 << 32

// take returns the lowest free extent of the given size that starts at a
// multiple of align.
func (a *addressSpace) take(size, align uint64) (extent, error) {
	for _, w := range a.windows {
		start := roundUp(max(w.start, firstAddress), align)
		i := 0
		for ; i < len(a.used) && a.used[i].start < start+size; i++ {
			start = max(start, roundUp(a.used[i].end, align))
		}
		if e := (extent{start, start + size}); e.start >= w.start && e.start < e.end && e.end <= w.end {
			a.used = slices.Insert(a.used, i, e)
			return e, nil
		}
	}
	return extent{}, fmt.Errorf("the IOMMU has no room for %d bytes above 4 GiB: %w", size, syscall.ENOMEM)
}

func (a *addressSpace) free(e extent) {
	a.used = slices.DeleteFunc(a.used, func(u extent) bool { return u == e })
}

func roundUp(n, unit uint64) uint64 { return (n + unit - 1) / unit * unit }

// A grant is the memory that one queue pair lets the drive reach.
type grant struct {
	owned  []*offload.Memory
	mapped []extent
}

// alloc returns new memory that belongs to g, and its bus address.
func (d *Drive) alloc(g *grant, size int) (offload.Span, uint64, error) {
	m, err := offload.Alloc(size)
	if err != nil {
		return offload.Span{}, 0, err
	}
	g.owned = append(g.owned, m)
	s := m.Span(0, size)
	bus, err := d.mapSpan(g, s)
	return s, bus, err
}

// mapSpan lets the drive reach the pages of s, and returns the bus address of s.
func (d *Drive) mapSpan(g *grant, s offload.Span) (uint64, error) {
	if s.Memory == nil || s.Offset < 0 || s.Len <= 0 || s.Len > len(s.Memory.Bytes())-s.Offset {
		return 0, fmt.Errorf("%d bytes at offset %d are not within their memory: %w", s.Len, s.Offset, syscall.EINVAL)
	}
	if s.Memory == d.cmb.Memory {
		return d.cmbAddress + uint64(s.Offset), nil
	}
	page := os.Getpagesize()
	lead := s.Offset % page
	e, err := d.space.take(roundUp(uint64(lead+s.Len), uint64(page)), uint64(page))
	if err != nil {
		return 0, err
	}
	if err := d.fn.mapDMA(s.Memory.Bytes()[s.Offset-lead:], e); err != nil {
		d.space.free(e)
		return 0, err
	}
	g.mapped = append(g.mapped, e)
	return e.start + uint64(lead), nil
}

// revoke cuts the drive off from the memory of g. It may be tried again.
func (d *Drive) revoke(g *grant) error {
	for ; len(g.mapped) > 0; g.mapped = g.mapped[1:] {
		if err := d.fn.unmapDMA(g.mapped[0]); err != nil {
			return err
		}
		d.space.free(g.mapped[0])
	}
	return nil
}

// free gives up the memory that g owns.
func (g *grant) free() {
	for _, m := range g.owned {
		m.Close()
	}
	g.owned = nil
}
