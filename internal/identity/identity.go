// Package identity tells this machine from others, for default names that are
// stable across restarts. Peers store those names, so no result may ever change.
package identity

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"os"
	"strings"
)

// Machine returns text that stands for this machine. It is derived from the
// machine's id, or else its name, and discloses neither, as machine-id(5) asks.
func Machine() string { return conceal(machineID()) }

// HostLabel returns a legal host name (RFC 1123 §2.1) for an instance on this
// machine. It is never the machine's own name, which another responder may hold.
func HostLabel(instance string) string { return hostLabel(Hostname(), Machine(), instance) }

// Hostname returns the first label of the machine's name, or "host".
func Hostname() string {
	name, _ := os.Hostname()
	if name, _, _ = strings.Cut(name, "."); name == "" {
		return "host"
	}
	return name
}

func machineID() string {
	for _, path := range []string{"/etc/machine-id", "/var/lib/dbus/machine-id", "/etc/hostid"} {
		b, _ := os.ReadFile(path)
		if id := strings.TrimSpace(string(b)); id != "" && id != "uninitialized" {
			return id
		}
	}
	name, _ := os.Hostname()
	return name
}

func conceal(id string) string {
	mac := hmac.New(sha256.New, []byte(id))
	mac.Write([]byte("nvmfkit"))
	return hex.EncodeToString(mac.Sum(nil))
}

func hostLabel(hostname, machine, instance string) string {
	words := strings.FieldsFunc(strings.ToLower(hostname), func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < '0' || r > '9')
	})
	stem := strings.Join(words, "-")
	if stem = strings.TrimRight(stem[:min(len(stem), 40)], "-"); stem == "" {
		stem = "host"
	}
	sum := sha256.Sum256([]byte(machine + instance))
	return fmt.Sprintf("%s-%x", stem, sum[:4])
}
