package tlspsk

import (
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

const (
	recordSize = 16<<10 + 256 // the largest record (RFC 8446 §5.2)
	writeSize  = 64 << 10     // of the text that is encrypted at a time
	// closeTimeout bounds the wait to send close_notify to a peer that does not read.
	closeTimeout = 250 * time.Millisecond
)

// What an engine needs before it can go on.
var (
	errWantInput = errors.New("more input is needed")
	errWantKey   = errors.New("a key is needed")
)

// An engine is one end of TLS without I/O. It is not safe for concurrent use.
type engine interface {
	// offers returns the client's extension pre_shared_key, after errWantKey.
	offers() []byte
	use(fabrics.PSK) error
	handshake() error
	read(text []byte) (int, error)
	write(text []byte) error
	shutdown()

	// feed takes bytes from the peer, and drain appends those for the peer to b.
	feed(b []byte) error
	drain(b []byte) []byte
	free()
}

// A Conn is a connection whose handshake has succeeded. It is safe for concurrent
// use, and must be closed. A Read that has timed out may be tried again, but after
// a Write has failed, all do.
type Conn struct {
	net.Conn
	identity fabrics.PSKIdentity

	reading sync.Mutex
	in      []byte

	writing  sync.Mutex
	out      []byte
	writeErr error

	mu     sync.Mutex // is never held during I/O
	engine engine     // nil once closed
}

// Identity returns the identity of the key that both ends have proved.
func (c *Conn) Identity() fabrics.PSKIdentity { return c.identity }

// locked calls f with the engine, unless c is closed.
func (c *Conn) locked(f func(engine) error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.engine == nil {
		return net.ErrClosed
	}
	return f(c.engine)
}

// Read returns [io.EOF] if the peer has closed TLS, and [io.ErrUnexpectedEOF] if the
// connection has ended without that.
func (c *Conn) Read(p []byte) (n int, err error) {
	c.reading.Lock()
	defer c.reading.Unlock()
	for len(p) > 0 && err == nil {
		err = c.locked(func(e engine) (err error) {
			n, err = e.read(p)
			return err
		})
		if !errors.Is(err, errWantInput) {
			break
		}
		err = c.receive()
	}
	return n, err
}

// receive gives the engine more input. It needs c.reading.
func (c *Conn) receive() error {
	n, err := c.Conn.Read(c.in)
	switch {
	case n > 0: // an error will come again
		return c.locked(func(e engine) error { return e.feed(c.in[:n]) })
	case errors.Is(err, io.EOF):
		return io.ErrUnexpectedEOF
	}
	return err
}

// Write implements [net.Conn].
func (c *Conn) Write(p []byte) (n int, _ error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	for text := range slices.Chunk(p, writeSize) {
		if c.writeErr == nil {
			c.writeErr = c.locked(func(e engine) error { return e.write(text) })
		}
		if c.writeErr == nil {
			c.writeErr = c.send()
		}
		if c.writeErr != nil {
			break
		}
		n += len(text)
	}
	return n, c.writeErr
}

// send writes the engine's output. It needs c.writing.
func (c *Conn) send() error {
	err := c.locked(func(e engine) error {
		c.out = e.drain(c.out[:0])
		return nil
	})
	if err == nil && len(c.out) > 0 {
		_, err = c.Conn.Write(c.out)
	}
	return err
}

// Close ends any Read or Write. If there is no Write, it first tells the peer.
func (c *Conn) Close() error {
	if c.writing.TryLock() {
		defer c.writing.Unlock()
		if c.writeErr == nil && c.locked(func(e engine) error { e.shutdown(); return nil }) == nil {
			_ = c.SetWriteDeadline(time.Now().Add(closeTimeout))
			_ = c.send() // the peer may have gone
		}
	}
	_ = c.locked(func(e engine) error {
		e.free()
		c.engine = nil
		return nil
	})
	return c.Conn.Close()
}
