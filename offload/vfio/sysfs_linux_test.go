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
