//go:build interop && linux

package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// A kernel is a directory with an unpacked kernel package and an initial RAM
// disk for it.
type kernel string

func (k kernel) image() string  { return filepath.Join(string(k), "vmlinuz") }
func (k kernel) initrd() string { return filepath.Join(string(k), "initrd") }

// cacheName changes whenever the scripts below do.
const cacheName = "guest-1"

// cachedKernel returns the guest's kernel, fetching it the first time. A lock
// keeps test binaries from doing so twice, and a rename from seeing half of it.
func cachedKernel() (kernel, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	cache = filepath.Join(cache, "nvmfkit")
	if err := os.MkdirAll(cache, 0o755); err != nil {
		return "", err
	}
	lock, err := os.Create(filepath.Join(cache, "lock"))
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return "", err
	}
	dir := filepath.Join(cache, cacheName)
	if _, err := os.Stat(dir); err == nil {
		return kernel(dir), nil
	}
	work, err := os.MkdirTemp(cache, "fetch-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(work)
	cmd := exec.Command("bash", "-euo", "pipefail", "-c", fetchScript, "fetch", initScript)
	cmd.Dir = work
	cmd.Env = append(os.Environ(), "PATH="+os.Getenv("PATH")+":/usr/sbin:/sbin", "LC_ALL=C")
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("fetching the guest's kernel (needs apt-get update, busybox-static, cpio and kmod): %w\n%s", err, out)
	}
	return kernel(dir), os.Rename(filepath.Join(work, "tree"), dir)
}

// fetchScript leaves a kernel in ./tree. Its argument is the RAM disk's init.
const fetchScript = `
package=$(apt-cache depends linux-image-amd64 | sed -n 's/^ *Depends: \(linux-image-.*\)/\1/p')
apt-get -o APT::Sandbox::User="$(id -un)" download "$package"
dpkg-deb --extract ./*.deb tree
[ -e tree/lib ] || ln -s usr/lib tree/lib
release=${package#linux-image-}
depmod --basedir tree "$release"
mv "tree/boot/vmlinuz-$release" tree/vmlinuz

mkdir -p ramdisk/machine
cp "$(command -v busybox)" ramdisk/busybox
modprobe --dirname tree --set-version "$release" --show-depends --all virtio_pci 9pnet_virtio 9p |
while read -r verb file _; do
	if [ "$verb" = insmod ] && [ ! -e "ramdisk/${file##*/}" ]; then
		cp "$file" ramdisk/
		echo "/${file##*/}" >>ramdisk/modules
	fi
done
printf %s "$1" >ramdisk/init
chmod +x ramdisk/init
cd ramdisk
find . | cpio --create --format=newc --quiet >../tree/initrd
`

// initScript makes the real machine's files the guest's root, and hands over to
// the script that the kernel's command line names.
const initScript = `#!/busybox sh
set -e
while read -r module; do /busybox insmod "$module"; done </modules
/busybox mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=262144 machine /machine
cd /machine
/busybox mount -t devtmpfs devtmpfs dev
/busybox mkdir dev/shm dev/.bin
/busybox mount -t tmpfs tmpfs dev/shm
/busybox mount -t tmpfs tmpfs run
/busybox mount -t proc proc proc
/busybox mount -t sysfs sysfs sys
exec /busybox switch_root /machine /bin/sh "$lab_init"
`
