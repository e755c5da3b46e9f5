package vfio

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestGroupOf(t *testing.T) {
	dir := t.TempDir()
	class := func(c string) error { return os.WriteFile(filepath.Join(dir, "class"), []byte(c+"\n"), 0o644) }
	link := func(name, to string) error {
		os.Remove(filepath.Join(dir, name))
		return os.Symlink(to, filepath.Join(dir, name))
	}
	next := func(step, want error, advice string) {
		t.Helper()
		require.NoError(t, step)
		_, err := groupOf(dir)
		assert.ErrorIs(t, err, want)
		assert.ErrorContains(t, err, advice)
	}
	next(nil, os.ErrNotExist, "no such PCI device")
	next(class("0x020000"), syscall.ENODEV, "class")
	next(class(classNVMe), errors.ErrUnsupported, "turn the IOMMU on")
	next(link("iommu_group", "../../iommu_groups/26"), syscall.ENODEV, "bind it")
	next(link("driver", "../../drivers/nvme"), syscall.EBUSY, `"nvme" has it`)

	require.NoError(t, link("driver", "../../drivers/vfio-pci"))
	group, err := groupOf(dir)
	require.NoError(t, err)
	assert.Equal(t, "26", group)
}

func TestWithoutBARs(t *testing.T) {
	const resources = `0x0000000100004000 0x0000000100007fff 0x0000000000140204
0x0000000000000000 0x0000000000000000 0x0000000000000000
0x0000000200000000 0x00000002003fffff 0x000000000014220c
`
	assert.Equal(t,
		[]extent{{0, 1 << 31}, {1 << 32, 0x1_0000_4000}, {0x1_0000_8000, 1 << 33}},
		withoutBARs([]extent{{0, 1 << 31}, {1 << 32, 0x2_0000_1000}}, resources))
}
