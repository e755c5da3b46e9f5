//go:build openssl && cgo

package tlspsk

// #cgo LDFLAGS: -lssl -lcrypto
// #include "openssl.h"
import "C"

import (
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"sync"
	"unsafe"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// Check returns nil if this build has TLS. Otherwise the error, which a handshake
// gives too, wraps [errors.ErrUnsupported].
func Check() error {
	if sharedContext() == nil {
		return fmt.Errorf("OpenSSL cannot be set up for TLS 1.3; check its configuration: %w", errors.ErrUnsupported)
	}
	return nil
}

// sharedContext holds no keys and never changes.
var sharedContext = sync.OnceValue(func() *C.SSL_CTX { return C.tlspsk_context() })

var errMemory = errors.New("OpenSSL is out of memory")

// openSSL is an [engine].
type openSSL struct {
	c   *C.tlspsk
	err error // a fatal one, after which OpenSSL must not be called
}

func newEngine(server bool) (engine, error) {
	if err := Check(); err != nil {
		return nil, err
	}
	c := C.tlspsk_new(sharedContext(), C.bool(server))
	if c == nil {
		return nil, errMemory
	}
	return &openSSL{c: c}, nil
}

func pointer(b []byte) unsafe.Pointer { return unsafe.Pointer(unsafe.SliceData(b)) }

func (o *openSSL) offers() []byte { return C.GoBytes(o.c.offers, C.int(o.c.offers_len)) }

func (o *openSSL) use(psk fabrics.PSK) error {
	// The suites TLS_AES_128_GCM_SHA256 and TLS_AES_256_GCM_SHA384.
	suite := map[fabrics.Hash]C.uint16_t{fabrics.SHA256: 0x1301, fabrics.SHA384: 0x1302}[psk.Identity.Hash]
	identity, key := []byte(psk.Identity.String()), psk.Key.Bytes()
	defer clear(key)
	if !C.tlspsk_use(o.c, suite, pointer(identity), C.size_t(len(identity)), pointer(key), C.size_t(len(key))) {
		return fmt.Errorf("OpenSSL's configuration has no cipher suite for a %v key: %w", psk.Identity.Hash, errors.ErrUnsupported)
	}
	return nil
}

func (o *openSSL) handshake() error {
	_, err := o.run(C.TLSPSK_HANDSHAKE, nil)
	switch {
	case err == nil && C.SSL_session_reused(o.c.ssl) != 1:
		return fmt.Errorf("%w: the peer did not use the key", fabrics.ErrAuthentication)
	case err != nil && bool(o.c.refused):
		return fmt.Errorf("%w: the two ends do not have the same key: %w", fabrics.ErrAuthentication, err)
	}
	return err
}

func (o *openSSL) read(text []byte) (int, error) { return o.run(C.TLSPSK_READ, text) }

func (o *openSSL) write(text []byte) error {
	_, err := o.run(C.TLSPSK_WRITE, text)
	return err
}

func (o *openSSL) shutdown() { _, _ = o.run(C.TLSPSK_SHUTDOWN, nil) }

func (o *openSSL) run(op C.tlspsk_op, b []byte) (int, error) {
	if o.err != nil {
		return 0, o.err
	}
	switch r := C.tlspsk_run(o.c, op, pointer(b), C.int(min(len(b), math.MaxInt32))); r.status {
	case C.SSL_ERROR_NONE:
		return int(r.n), nil
	case C.SSL_ERROR_WANT_READ:
		return 0, errWantInput
	case C.SSL_ERROR_WANT_CLIENT_HELLO_CB:
		return 0, errWantKey
	case C.SSL_ERROR_ZERO_RETURN:
		return 0, io.EOF
	default:
		o.err = fmt.Errorf("OpenSSL: %s", C.GoString(r.reason))
		return 0, o.err
	}
}

func (o *openSSL) feed(b []byte) error {
	if int(C.BIO_write(o.c.in, pointer(b), C.int(len(b)))) != len(b) {
		return errMemory
	}
	return nil
}

func (o *openSSL) drain(b []byte) []byte {
	n := int(C.BIO_ctrl_pending(o.c.out))
	if n == 0 {
		return b
	}
	b = slices.Grow(b, n)
	return b[:len(b)+int(C.BIO_read(o.c.out, pointer(b[len(b):]), C.int(n)))]
}

func (o *openSSL) free() { C.tlspsk_free(o.c) }
