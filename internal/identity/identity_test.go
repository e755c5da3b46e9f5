package identity

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

// Registrations are stored under these identities, so they must never change.
func TestUUIDIsFixed(t *testing.T) {
	assert.Equal(t, "50fc94cc01f48b2b9f4f7f1e992fa1e8", fmt.Sprintf("%x", uuid("machine", "a")))
	assert.NotEqual(t, uuid("machine", "a"), uuid("machine", "b"))
	assert.NotEqual(t, uuid("machine", "a"), uuid("other", "a"))
}

func TestHostLabelIsLegal(t *testing.T) {
	for hostname, want := range map[string]string{
		"Array_01":                       "array-01",
		"-é-":                            "host",
		strings.Repeat("x", 39) + "-cut": strings.Repeat("x", 39),
	} {
		assert.Equal(t, want+"-01020304", hostLabel(hostname, [16]byte{1, 2, 3, 4}))
	}
}
