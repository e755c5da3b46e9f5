//go:build interop && linux

package lab

import (
	"cmp"
	"fmt"
	"os"
)

// A Kernel is a series of Linux that Debian 12 packages.
type Kernel string

// The kernels that a guest can boot.
const (
	Linux61  Kernel = "6.1"
	Linux612 Kernel = "6.12" // has in-band authentication and TLS
)

var metapackages = map[Kernel]string{Linux61: "linux-image-amd64", Linux612: "linux-image-6.12-amd64"}

// envKernel is the user's way to make every guest boot one kernel.
const envKernel = "NVMFKIT_LAB_KERNEL"

// kernel returns the kernel that g boots.
func (g Guest) kernel() Kernel { return cmp.Or(Kernel(os.Getenv(envKernel)), g.Kernel, Linux612) }

// fetch returns a directory with k's modules, its vmlinuz and an initrd.
func (k Kernel) fetch() (string, error) {
	if metapackages[k] == "" {
		return "", fmt.Errorf("no kernel %q: %s can be %s or %s", k, envKernel, Linux61, Linux612)
	}
	return cached("linux-"+string(k), kernelScript, metapackages[k], initScript)
}

// kernelScript takes a metapackage and the RAM disk's init. It decompresses the
// modules that most guests load, which is slow work for an emulated processor.
const kernelScript = `
package=$(apt-cache depends "$1" | sed -n 's/^ *Depends: \(linux-image-.*\)/\1/p')
apt-get -o APT::Sandbox::User="$(id -un)" download "$package"
dpkg-deb --extract ./*.deb tree
[ -e tree/lib ] || ln -s usr/lib tree/lib
release=${package#linux-image-}
(
	cd "tree/lib/modules/$release/kernel"
	rm -r sound drivers/{gpu,media,net/{ethernet,wireless},infiniband/hw}
	find crypto lib net/{9p,netfilter,tls} fs/{9p,netfs,ext4,jbd2,overlayfs} drivers/{nvme,infiniband,vfio,virtio} -name '*.xz' -exec unxz {} +
)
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
printf %s "$2" >ramdisk/init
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
