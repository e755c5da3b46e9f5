package host

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"
)

// A diskSet has the nodes of some disks, and the numbers ("259:1") of those and
// their partitions. A container can have a node under any name.
type diskSet struct {
	nodes   map[string]bool
	numbers map[string]string // to the node
}

func (k linux) idle(devices ...string) error {
	disks := diskSet{make(map[string]bool), make(map[string]string)}
	for _, device := range devices {
		name := filepath.Base(device)
		if _, err := os.Stat(k.path("sys/block", name)); errors.Is(err, fs.ErrNotExist) && k.exists("sys/block") {
			continue // There is no disk until some path has been accessible.
		}
		disks.nodes[device] = true
		for _, dir := range k.volumes(name) {
			disks.numbers[readAttr(dir, "dev")] = "/dev/" + filepath.Base(dir)
		}
		// An exclusive open fails while a file system, swap, device-mapper or MD
		// holds the disk or one of its partitions; see open(2).
		f, err := os.OpenFile(k.path(device), os.O_RDONLY|os.O_EXCL, 0)
		if errors.Is(err, unix.EBUSY) {
			return fmt.Errorf("%s is mounted or held: %s: %w", device, k.claimant(name, disks), unix.EBUSY)
		}
		if err != nil {
			return err
		}
		f.Close()
	}
	if user := k.user(disks); user != "" {
		return fmt.Errorf("%s: %w", user, unix.EBUSY)
	}
	return nil
}

// volumes returns the directories of a disk and its partitions in sysfs.
func (k linux) volumes(disk string) []string {
	return append(k.glob("sys/block", disk), k.glob("sys/block", disk, disk+"p*")...)
}

// claimant names what holds a disk exclusively.
func (k linux) claimant(disk string, disks diskSet) string {
	for _, dir := range k.volumes(disk) {
		if holders, _ := os.ReadDir(filepath.Join(dir, "holders")); len(holders) > 0 {
			return fmt.Sprintf("%s is part of /dev/%s", filepath.Base(dir), holders[0].Name())
		}
	}
	for _, file := range append([]string{k.path("proc/self/mountinfo")}, k.glob("proc/[0-9]*/mountinfo")...) {
		for line := range strings.Lines(readAttr(file)) {
			if f := strings.Fields(line); len(f) > 4 && disks.numbers[f[2]] != "" {
				return fmt.Sprintf("%s is mounted on %q", disks.numbers[f[2]], f[4])
			}
		}
	}
	for _, field := range strings.Fields(readAttr(k.path("proc/swaps"))) {
		if disks.named(field) {
			return field + " is swap space"
		}
	}
	if user := k.user(disks); user != "" {
		return user
	}
	return "its holder does not show in /proc"
}

// user names a process that has one of the disks open, but not exclusively, as virtual
// machines, databases and the loop devices of Kubernetes' block volumes do. It may return
// "".
func (k linux) user(disks diskSet) string {
	if len(disks.nodes) == 0 {
		return ""
	}
	for _, file := range k.glob("sys/block/loop*/loop/backing_file") {
		backing := readAttr(file)
		for _, path := range []string{backing, k.path("proc/1/root", backing)} {
			if node := disks.find(backing, path); node != "" {
				return fmt.Sprintf("/dev/%s has %s open", filepath.Base(filepath.Dir(filepath.Dir(file))), node)
			}
		}
	}
	for _, fd := range k.glob("proc/[0-9]*/fd/*") {
		file, _ := os.Readlink(fd)
		if node := disks.find(file, fd); node != "" {
			process := filepath.Dir(filepath.Dir(fd))
			return fmt.Sprintf("process %s (%q) has %s open", filepath.Base(process), readAttr(process, "comm"), node)
		}
	}
	return ""
}

// find returns the node of the disk or partition that a file is, or "". name is the file's
// name for the process that has it open, and path is where we can reach it.
func (d diskSet) find(name, path string) string {
	if d.named(name) {
		return name
	}
	var st unix.Statx_t // It must not wait for a network file system.
	if !filepath.IsAbs(name) || unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE, &st) != nil || st.Mode&unix.S_IFMT != unix.S_IFBLK {
		return ""
	}
	return d.numbers[fmt.Sprintf("%d:%d", st.Rdev_major, st.Rdev_minor)]
}

// A namespace has a block device, its partitions and a generic character device.
var nodeName = regexp.MustCompile(`^/dev/(?:nvme|ng)(\d+n\d+)(?:p\d+)?$`)

func (d diskSet) named(file string) bool {
	m := nodeName.FindStringSubmatch(file)
	return m != nil && d.nodes["/dev/nvme"+m[1]]
}
