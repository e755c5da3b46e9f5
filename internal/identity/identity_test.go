package identity

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

// Registrations are stored under names that follow from this. The value is that
// of: printf nvmfkit | openssl dgst -sha256 -hmac machine
func TestMachineIsFixed(t *testing.T) {
	assert.Equal(t, "926eeb6cd9633b2560d5ac01cd90e57ed13300228e5d74e679ac8466b4f5c344", conceal("machine"))
	assert.Equal(t, conceal(machineID()), Machine())
}

func TestHostLabelIsLegalAndFixed(t *testing.T) {
	for hostname, want := range map[string]string{
		"Array_01":                       "array-01",
		"-é-":                            "host",
		strings.Repeat("x", 39) + "-cut": strings.Repeat("x", 39),
	} {
		assert.Equal(t, want+"-3c44c3e1", hostLabel(hostname, "m", "a"))
	}
	assert.NotEqual(t, HostLabel("a"), HostLabel("b"))
}
