package vfio

import (
	"fmt"
	"regexp"
	"strings"
	"syscall"

	"github.com/nvmfkit/nvmfkit/offload"
)

// A function is a PCI function behind an IOMMU: all that a [Drive] needs of
// the operating system.
type function interface {
	// read and write access a 32-bit register in BAR 0. Like PCI itself, they
	// report no error: a function that is gone reads as all ones.
	read(offset int) uint32
	write(offset int, v uint32)

	mapBAR(bar int, offset int64, size int) (*offload.Memory, error)

	// windows returns the addresses that DMA may use, in order.
	windows() []extent
	mapDMA(b []byte, at extent) error
	unmapDMA(at extent) error

	// interrupts enables up to n vectors, and returns how many it got. Until
	// close, other goroutines call signal for each interrupt, and fault if the
	// function has a bus error or the kernel wants it back.
	interrupts(n int, signal func(vector int), fault func(error)) (int, error)

	// reset returns the function to its power-on state.
	reset() error
	close() error
}

var addressForm = regexp.MustCompile(`^([0-9a-f]{4,8}:)?[0-9a-f]{2}:[01][0-9a-f]\.[0-7]$`)

// parseAddress returns a PCI address as the kernel spells it.
func parseAddress(s string) (string, error) {
	m := addressForm.FindStringSubmatch(strings.ToLower(s))
	switch {
	case m == nil:
		return "", fmt.Errorf("vfio: %q is not a PCI address such as 0000:3b:00.0: %w", s, syscall.EINVAL)
	case m[1] == "":
		return "0000:" + m[0], nil
	}
	return m[0], nil
}
