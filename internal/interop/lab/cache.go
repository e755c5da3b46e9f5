//go:build interop && linux

package lab

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// cached returns the directory that a bash script leaves in ./tree, and runs
// the script only the first time. A change to the script or its arguments makes
// a new directory. A lock keeps test binaries from doing the work twice, and a
// rename from seeing half of it.
func cached(name, script string, args ...string) (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	cache = filepath.Join(cache, "nvmfkit")
	if err := os.MkdirAll(cache, 0o755); err != nil {
		return "", err
	}
	lock, err := os.Create(filepath.Join(cache, name+".lock"))
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return "", err
	}
	args = append([]string{"-euo", "pipefail", "-c", script, name}, args...)
	sum := sha256.Sum256(fmt.Append(nil, args))
	dir := filepath.Join(cache, fmt.Sprintf("%s-%x", name, sum[:4]))
	if _, err := os.Stat(dir); err == nil {
		return dir, nil
	}
	work, err := os.MkdirTemp(cache, "fetch-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(work)
	cmd := exec.Command("bash", args...)
	cmd.Dir = work
	cmd.Env = append(os.Environ(), "PATH="+os.Getenv("PATH")+":/usr/sbin:/sbin", "LC_ALL=C")
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("fetching %s (needs .ci/run install): %w\n%s", name, err, out)
	}
	return dir, os.Rename(filepath.Join(work, "tree"), dir)
}
