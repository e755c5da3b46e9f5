//go:build !openssl || !cgo

package tlspsk

import (
	"errors"
	"fmt"
)

// Check returns nil if this build has TLS. Otherwise the error, which a handshake
// gives too, wraps [errors.ErrUnsupported].
func Check() error {
	return fmt.Errorf("TLS needs OpenSSL 3 and cgo; build with -tags openssl: %w", errors.ErrUnsupported)
}

func newEngine(bool) (engine, error) { return nil, Check() }
