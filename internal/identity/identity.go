// Package identity derives default names that are stable across restarts and
// differ between machines and between instances on one machine.
package identity

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"os"
	"strings"
)

// UUID returns a version 8 UUID (RFC 9562 §5.8) for an instance on this machine.
func UUID(instance string) [16]byte { return uuid(machine(), instance) }

// HostLabel returns a legal host name (RFC 1123 §2.1) for an instance on this
// machine. It is never the machine's own name, which another responder may hold.
func HostLabel(instance string) string { return hostLabel(Hostname(), UUID(instance)) }

// Hostname returns the first label of the machine's name, or "host".
func Hostname() string {
	name, _ := os.Hostname()
	if name, _, _ = strings.Cut(name, "."); name == "" {
		return "host"
	}
	return name
}

// machine returns the machine's id, or else its name.
func machine() string {
	for _, path := range []string{"/etc/machine-id", "/var/lib/dbus/machine-id", "/etc/hostid"} {
		b, _ := os.ReadFile(path)
		if id := strings.TrimSpace(string(b)); id != "" && id != "uninitialized" {
			return id
		}
	}
	name, _ := os.Hostname()
	return name
}

// uuid keys a hash with the machine's id, which is thus not disclosed.
func uuid(machine, instance string) [16]byte {
	mac := hmac.New(sha256.New, []byte(machine))
	mac.Write([]byte("nvmfkit\x00" + instance))
	id := [16]byte(mac.Sum(nil))
	id[6] = id[6]&0x0f | 0x80
	id[8] = id[8]&0x3f | 0x80
	return id
}

func hostLabel(hostname string, id [16]byte) string {
	words := strings.FieldsFunc(strings.ToLower(hostname), func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < '0' || r > '9')
	})
	stem := strings.Join(words, "-")
	if stem = strings.TrimRight(stem[:min(len(stem), 40)], "-"); stem == "" {
		stem = "host"
	}
	return fmt.Sprintf("%s-%x", stem, id[:4])
}
