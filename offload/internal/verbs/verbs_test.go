package verbs

import (
	"testing"
	"unsafe"

	"github.com/stretchr/testify/assert"
)

// On 32-bit ARM and MIPS, C rounds the size of these up to 8 bytes, and Go to 4.
func TestSharedLayoutsHaveOneSize(t *testing.T) {
	assert.EqualValues(t, 56, unsafe.Sizeof(SendWR{}))
	assert.EqualValues(t, 24, unsafe.Sizeof(RecvWR{}))
	assert.EqualValues(t, 32, unsafe.Sizeof(Completion{}))
}
