//go:build interop && linux

package lab

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Guest describes a virtual machine: Debian's kernel on two emulated x86-64
// processors, with no network card. It sees this machine's files read-only;
// /run and t.TempDir are writable, and vanish with it.
type Guest struct {
	Kernel     Kernel        // default Linux612; NVMFKIT_LAB_KERNEL=6.1 or 6.12 overrides it
	QEMUArgs   []string      // added to QEMU's command line, for devices
	KernelArgs []string      // added to the kernel's, such as "intel_iommu=on"
	Env        []string      // "KEY=value" pairs for the test inside
	MemoryMiB  int           // default 2048
	Timeout    time.Duration // for the test inside; default 5 minutes
}

// InGuest boots a guest and runs the calling test or benchmark again in it, as
// root. It returns true there, where [Self] is the guest, and false in the
// original process, once the guest has powered off. What comes before the call
// therefore runs twice:
//
//	ddc := lab.Build(t, "examples/ddc")
//	if !lab.InGuest(t, lab.Guest{}) {
//		return
//	}
func InGuest(t testing.TB, g Guest) bool {
	t.Helper()
	if os.Getenv(envGuest) != "" {
		return true
	}
	Require(t, "qemu-system-x86_64")
	kernel, err := g.kernel().fetch()
	check(t, err)
	timeout := cmp.Or(g.Timeout, 5*time.Minute)
	script := WriteFile(t, "init", g.script(t, kernel, timeout))
	console := filepath.Join(filepath.Dir(script), "console")
	t.Cleanup(func() {
		if log, err := os.ReadFile(console); err == nil && t.Failed() {
			t.Logf("guest console:\n%s", tail(string(log)))
		}
	})

	cmdline := append([]string{
		"console=ttyS0", "quiet", "oops=panic", "panic=-1", "mitigations=off", "cryptomgr.notests", "no_timer_check",
		"tsc=reliable", "clocksource=tsc", // as on hardware; otherwise each clock read is a system call to an emulated device
		`lab_init="` + script + `"`,
	}, g.KernelArgs...)
	args := append([]string{
		"-accel", "tcg", "-machine", "q35", "-cpu", "max", "-smp", "2", "-m", fmt.Sprint(cmp.Or(g.MemoryMiB, 2048)),
		"-nodefaults", "-nic", "none", "-display", "none", "-no-reboot",
		"-serial", "file:" + console, "-serial", "stdio",
		"-kernel", kernel + "/vmlinuz", "-initrd", kernel + "/initrd", "-append", strings.Join(cmdline, " "),
		"-virtfs", "local,path=/,mount_tag=machine,security_model=none,readonly=on,multidevs=remap",
	}, g.QEMUArgs...)
	for boot := 1; ; boot++ {
		t.Logf("booting Linux %s", g.kernel())
		p := start(t, "the guest", exec.Command("qemu-system-x86_64", args...))
		p.waitFor(timeout + 3*Patience)
		output, _, passed := strings.Cut(strings.ReplaceAll(p.Output(), "\r", ""), exitMark+"0\n")
		if log, _ := os.ReadFile(console); passed || boot == maxBoots || !strings.Contains(string(log), emulatorOops) {
			report(t, output, passed)
			return false
		}
		t.Logf("the emulator caused %q", emulatorOops)
	}
}

// When the kernel patches its own code, QEMU's other processor now and then runs
// a breakpoint that is no longer there. No other failure is tried again.
const (
	emulatorOops = "int3: 0000"
	maxBoots     = 4
)

const exitMark = "lab: guest test exited with "

// script returns the guest's init. The second serial port carries the test's
// output, apart from the kernel's.
func (g Guest) script(t testing.TB, kernel string, timeout time.Duration) string {
	t.Helper()
	dir, err := os.Getwd()
	check(t, err)
	command := append([]string{"env", envGuest + "=1", envTest + "=" + t.Name(), envBin + "=" + os.Getenv(envBin)}, g.Env...)
	command = append(append(command, executable(t)), rerunArgs(t, timeout)...)
	return fmt.Sprintf(`export PATH=/dev/.bin:/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/dev/shm HOME=/dev/shm
busybox ln -s %s /dev/.kernel
busybox ln -s /proc/self/fd /dev/fd
echo '#!/bin/sh
exec /sbin/modprobe -d /dev/.kernel "$@"' >/dev/.bin/modprobe
busybox chmod +x /dev/.bin/modprobe
echo /dev/.bin/modprobe >/proc/sys/kernel/modprobe
echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad
busybox ip link set lo up
{
	cd %s && %s
	status=$?
	[ $status = 0 ] || busybox dmesg | busybox tail -n 40
	echo "%s$status"
	busybox stty -F /dev/ttyS1 -echo # waits for the output to drain
} >/dev/ttyS1 2>&1 </dev/null
echo b >/proc/sysrq-trigger
`, quote(kernel), quote(dir), quote(command...), exitMark)
}

// quote joins words for a shell.
func quote(words ...string) string {
	quoted := make([]string, len(words))
	for i, w := range words {
		quoted[i] = "'" + strings.ReplaceAll(w, "'", `'\''`) + "'"
	}
	return strings.Join(quoted, " ")
}

// NVMeDrive returns the QEMU arguments for an empty PCIe NVMe drive. Properties
// are those of QEMU's nvme device, such as "cmb_size_mb=16".
func NVMeDrive(t testing.TB, serial string, size int64, properties ...string) []string {
	t.Helper()
	image := WriteFile(t, "drive", "")
	check(t, os.Truncate(image, size))
	id := "drive-" + serial
	device := append([]string{"nvme", "drive=" + id, "serial=" + serial}, properties...)
	return []string{"-drive", "if=none,format=raw,id=" + id + ",file=" + image, "-device", strings.Join(device, ",")}
}

// guestSelf is [Self] for helpers that must never reach the real kernel.
func guestSelf(t testing.TB) *Host {
	t.Helper()
	if os.Getenv(envGuest) == "" {
		t.Fatal("lab: only a guest's kernel may be changed; call InGuest first")
	}
	return Self(t)
}

// Modprobe loads modules into the guest's kernel.
func Modprobe(t testing.TB, modules ...string) {
	t.Helper()
	guestSelf(t).Run("modprobe", append([]string{"-a"}, modules...)...)
}

// Configfs mounts configfs at /sys/kernel/config in the guest.
func Configfs(t testing.TB) {
	t.Helper()
	Modprobe(t, "configfs")
	if err := unix.Mount("configfs", "/sys/kernel/config", "configfs", 0, ""); err != unix.EBUSY {
		check(t, err)
	}
}

// Veth gives the guest a link with the given addresses. It leads to the link
// name+"p", which has none.
func Veth(t testing.TB, name string, addrs ...string) {
	t.Helper()
	h := guestSelf(t)
	Wire(h.Link(name, addrs...), h.Link(name+"p"))
}

// SoftRoCE adds an RDMA device, such as "rxe0", on a link of the guest.
func SoftRoCE(t testing.TB, device, link string) {
	t.Helper()
	Modprobe(t, "crc32_generic", "rdma_rxe", "rdma_ucm")
	guestSelf(t).Run("rdma", "link", "add", device, "type", "rxe", "netdev", link)
}
