//go:build !openssl || !cgo

package tlspsk

import (
	"errors"
	"io"
	"net"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func TestWithoutTheTagNothingIsSent(t *testing.T) {
	a, peer := net.Pipe()
	b, _ := net.Pipe()
	_, clientErr := Client(t.Context(), a, fabrics.PSK{})
	_, serverErr := Server(t.Context(), b, nil)
	for _, err := range []error{Check(), clientErr, serverErr} {
		assert.ErrorIs(t, err, errors.ErrUnsupported)
		assert.ErrorContains(t, err, "-tags openssl")
	}
	_, err := peer.Read(make([]byte, 1))
	assert.ErrorIs(t, err, io.EOF)
}
