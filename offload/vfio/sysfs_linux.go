package vfio

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

const classNVMe = "0x010802"

// groupOf returns the IOMMU group of the function whose sysfs directory is dir,
// if that is a drive which the operator has given to VFIO.
func groupOf(dir string) (string, error) {
	class, err := os.ReadFile(filepath.Join(dir, "class"))
	if err != nil {
		return "", fmt.Errorf("no such PCI device: %w", err)
	}
	if c := strings.TrimSpace(string(class)); c != classNVMe {
		return "", fmt.Errorf("its PCI class is %s, not that of an NVMe drive, %s: %w", c, classNVMe, syscall.ENODEV)
	}
	group, err := os.Readlink(filepath.Join(dir, "iommu_group"))
	if err != nil {
		return "", fmt.Errorf("it has no IOMMU group; turn the IOMMU on in the firmware and the kernel: %w", errors.ErrUnsupported)
	}
	const bind = "bind it to vfio-pci, for example with driverctl set-override"
	switch driver, err := os.Readlink(filepath.Join(dir, "driver")); {
	case err != nil:
		return "", fmt.Errorf("it has no driver; %s: %w", bind, syscall.ENODEV)
	case filepath.Base(driver) != "vfio-pci":
		return "", fmt.Errorf("the driver %q has it; once nothing uses the drive, %s: %w", filepath.Base(driver), bind, syscall.EBUSY)
	}
	return filepath.Base(group), nil
}

// withoutBARs takes the function's own addresses, as its resource file lists
// them, out of windows. A drive older than NVMe 1.4 always finds its memory
// buffer there.
func withoutBARs(windows []extent, resources string) []extent {
	for line := range strings.Lines(resources) {
		var first, last uint64
		if _, err := fmt.Sscanf(line, "0x%x 0x%x", &first, &last); err != nil || last == 0 {
			continue
		}
		var rest []extent
		for _, w := range windows {
			for _, part := range []extent{{w.start, min(w.end, first)}, {max(w.start, last+1), w.end}} {
				if part.start < part.end {
					rest = append(rest, part)
				}
			}
		}
		windows = rest
	}
	return windows
}
