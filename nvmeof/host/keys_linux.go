package host

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// features says what a kernel lacks if it does not know an option.
var features = map[string]string{
	"dhchap_secret": "in-band authentication (Linux 6.0 with CONFIG_NVME_AUTH, later CONFIG_NVME_HOST_AUTH)",
	"tls":           tlsFeature,
	"tls_key":       tlsFeature,
	"keyring":       tlsFeature,
	"concat":        "secure concatenation (Linux 6.15)",
}

const tlsFeature = "TLS for NVMe/TCP (Linux 6.7 with CONFIG_NVME_TCP_TLS)"

func lacks(feature string) error {
	return fmt.Errorf("this kernel has no %s: %w", feature, errors.ErrUnsupported)
}

// supports checks the options that bring security against those that the kernel
// lists, since it writes one that it does not know to its log, with the secret.
func (k linux) supports(options string) error {
	var known map[string]string
	for key := range parseOptions(options) {
		if key == "dhchap_ctrl_secret" {
			key = "dhchap_secret"
		}
		if features[key] == "" {
			continue
		}
		if known == nil {
			list, err := os.ReadFile(k.path("dev/nvme-fabrics"))
			if err != nil && !errors.Is(err, unix.EINVAL) { // There is no list before Linux 5.17.
				return err
			}
			known = parseOptions(string(list))
		}
		if _, ok := known[key]; !ok {
			return lacks(features[key])
		}
	}
	return nil
}

// checkAuth detects a kernel that takes a secret and then ignores it, as Linux 6.1 does if
// it is built without authentication.
func (k linux) checkAuth() error {
	if k.exists("sys/module/nvme_auth") {
		return nil
	}
	symbols, _ := os.ReadFile(k.path("proc/kallsyms")) // Without them there is no telling.
	if bytes.Contains(symbols, []byte(" nvme_init_ctrl")) && !bytes.Contains(symbols, []byte(" nvme_auth_negotiate")) {
		return lacks(features["dhchap_secret"])
	}
	return nil
}

// parseOptions reads a list such as "a=1,b", in which a key may lack its value.
func parseOptions(list string) map[string]string {
	options := make(map[string]string)
	for _, item := range strings.Fields(strings.ReplaceAll(list, ",", " ")) {
		key, value, _ := strings.Cut(item, "=")
		options[key] = value
	}
	return options
}

func (k linux) addKey(psk fabrics.PSK, keyring int) (serial int, err error) {
	if keyring == 0 {
		if keyring, err = k.nvmeKeyring(); err != nil {
			return 0, err
		}
	}
	// Only a thread that possesses a key may find and read it; see keyrings(7).
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if _, err := unix.KeyctlInt(unix.KEYCTL_LINK, keyring, unix.KEY_SPEC_THREAD_KEYRING, 0, 0); err != nil {
		return 0, fmt.Errorf("keyring %#x: %w", keyring, err)
	}
	defer func() { _, _ = unix.KeyctlInt(unix.KEYCTL_UNLINK, keyring, unix.KEY_SPEC_THREAD_KEYRING, 0, 0) }()
	// A second copy would displace the first, which other paths need to reconnect.
	identity, key := psk.Identity.String(), psk.Key.Bytes()
	if serial, err := unix.KeyctlSearch(keyring, "psk", identity, 0); err == nil {
		held := make([]byte, len(key))
		if n, _ := unix.KeyctlBuffer(unix.KEYCTL_READ, serial, held, 0); n == len(key) && bytes.Equal(held, key) {
			return serial, nil
		}
	}
	serial, err = unix.AddKey("psk", identity, key, keyring)
	return serial, os.NewSyscallError("add_key", err)
}

// nvmeKeyring finds the keyring in which the kernel and tlshd look for keys.
func (k linux) nvmeKeyring() (int, error) {
	keys, err := os.ReadFile(k.path("proc/keys"))
	if err != nil {
		return 0, err
	}
	for line := range strings.Lines(string(keys)) {
		// The columns are described in keyrings(7). A user's keyring may have any name.
		if f := strings.Fields(line); len(f) > 8 && f[5] == "0" && f[7] == "keyring" && f[8] == ".nvme:" {
			serial, err := strconv.ParseInt(f[0], 16, 32)
			return int(serial), err
		}
	}
	return 0, fmt.Errorf("/proc/keys shows no keyring .nvme: either it is masked, or %w", lacks(tlsFeature))
}
