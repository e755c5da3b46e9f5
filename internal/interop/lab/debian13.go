//go:build interop && linux

package lab

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// A Tree is the root directory of another system, whose programs a host can run.
type Tree struct{ dir string }

// Debian13 returns a tree with the peers that Debian 12 lacks or has too old:
// nvme-stas, nvme-cli and ktls-utils. It fetches them the first time. Like
// [Build], it comes before [InGuest]:
//
//	tree := lab.Debian13(t)
//	if !lab.InGuest(t, lab.Guest{}) {
//		return
//	}
//	tree.On(lab.Self(t)).Run("nvme", "version")
func Debian13(t testing.TB) Tree {
	t.Helper()
	link := filepath.Join(binDir(t), "debian-13")
	if _, err := os.Stat(link); err == nil {
		return Tree{link}
	}
	if os.Getenv(envGuest) != "" {
		t.Fatal("lab: call Debian13 before InGuest")
	}
	dir, err := cached("debian-13", debian13Script)
	check(t, err)
	if err := os.Symlink(dir, link); !os.IsExist(err) {
		check(t, err)
	}
	return Tree{link}
}

// debian13Script unpacks the packages from the machine's own mirror. It runs
// none of their scripts, and does by hand the little that the peers need of them.
const debian13Script = `
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
mmdebstrap --variant=extract --include=nvme-stas,nvme-cli,ktls-utils,keyutils,udev,base-files,libc-bin,dash,coreutils \
	trixie tree "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] ${mirror:?apt has no Debian mirror} trixie main"
rm -f tree/etc/resolv.conf
chroot tree ldconfig
chroot tree python3 -m compileall -q -j0 /usr/lib/python3 /usr/lib/python3.13
`

// On returns h with the tree as the root directory of the programs that it
// runs. They share /dev, /proc, /run, /sys and t.TempDir with h, and can write
// anywhere. Each call starts from a clean tree. Links and [Host.Go] need h itself.
func (tree Tree) On(h *Host) *Host {
	h.t.Helper()
	root := strings.TrimSpace(h.Run("sh", "-ec", mountScript, "mount", tree.dir))
	return &Host{t: h.t, name: h.name, pid: h.pid, root: root}
}

const mountScript = `cd "$(mktemp -d -p /run)"
mkdir upper work root
mount -t overlay -o "lowerdir=$1,upperdir=upper,workdir=work" tree root
for dir in dev proc sys tmp; do mount --rbind /$dir root/$dir; done
mount --bind /run root/run
echo "$PWD/root"
`
