//go:build openssl && cgo

package tlspsk

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func newPSK(t *testing.T, h fabrics.Hash) fabrics.PSK {
	psk, err := fabrics.NewTLSKey(h).Derive("nqn.host", "nqn.subsystem", fabrics.Derivation{})
	require.NoError(t, err)
	return psk
}

// meet runs both ends of a handshake over a pipe.
func meet(t *testing.T, offered fabrics.PSK, known ...fabrics.PSK) (client, server *Conn, clientErr, serverErr error) {
	a, b := net.Pipe()
	var wg sync.WaitGroup
	wg.Go(func() { client, clientErr = Client(t.Context(), a, offered) })
	server, serverErr = Server(t.Context(), b, func(context.Context, fabrics.Association) ([]fabrics.PSK, error) { return known, nil })
	wg.Wait()
	for _, c := range []*Conn{client, server} {
		if c != nil {
			t.Cleanup(func() { c.Close() })
		}
	}
	return client, server, clientErr, serverErr
}

func pair(t *testing.T, h fabrics.Hash) (client, server *Conn) {
	psk := newPSK(t, h)
	client, server, clientErr, serverErr := meet(t, psk, newPSK(t, fabrics.SHA256), psk)
	require.NoError(t, errors.Join(clientErr, serverErr))
	assert.Equal(t, psk.Identity, server.Identity())
	return client, server
}

func TestBothDirectionsAtOnce(t *testing.T) {
	for _, h := range []fabrics.Hash{fabrics.SHA256, fabrics.SHA384} {
		client, server := pair(t, h)
		want := make([]byte, 1<<20+1)
		_, _ = rand.NewChaCha8([32]byte{}).Read(want)
		var wg sync.WaitGroup
		for _, c := range []*Conn{client, server} {
			wg.Go(func() {
				_, err := c.Write(want)
				assert.NoError(t, err)
			})
			wg.Go(func() {
				got := make([]byte, len(want))
				_, err := io.ReadFull(c, got)
				assert.NoError(t, err)
				assert.True(t, bytes.Equal(want, got))
			})
		}
		wg.Wait()
	}
}

func TestWrongKeys(t *testing.T) {
	psk, other := newPSK(t, fabrics.SHA256), newPSK(t, fabrics.SHA256)
	_, _, clientErr, serverErr := meet(t, psk, other)
	assert.ErrorIs(t, clientErr, fabrics.ErrAuthentication)
	assert.ErrorIs(t, serverErr, fabrics.ErrNoSecret)
	other.Identity = psk.Identity
	_, _, clientErr, serverErr = meet(t, psk, other)
	assert.ErrorIs(t, clientErr, fabrics.ErrAuthentication)
	assert.ErrorIs(t, serverErr, fabrics.ErrAuthentication)
}

// Simulated time moves only while every goroutine waits in Go, so this also shows
// that a waiting connection holds no thread.
func TestWaiting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := pair(t, fabrics.SHA256)
		b := make([]byte, 1)
		require.NoError(t, client.SetReadDeadline(time.Now().Add(time.Hour)))
		_, err := client.Read(b)
		require.ErrorIs(t, err, os.ErrDeadlineExceeded)
		require.NoError(t, client.SetReadDeadline(time.Time{}))
		go func() {
			_, _ = server.Write([]byte("x"))
			server.Close()
		}()
		got, err := io.ReadAll(client)
		require.NoError(t, err)
		assert.Equal(t, "x", string(got))

		client, server = pair(t, fabrics.SHA256)
		require.NoError(t, server.SetWriteDeadline(time.Now().Add(time.Hour)))
		_, err = server.Write(b)
		require.ErrorIs(t, err, os.ErrDeadlineExceeded)
		errs := make(chan error)
		for _, f := range []func([]byte) (int, error){client.Read, client.Write} {
			go func() {
				_, err := f(make([]byte, 1))
				errs <- err
			}()
		}
		synctest.Wait()
		require.NoError(t, client.Close())
		assert.Error(t, <-errs)
		assert.Error(t, <-errs)
		_, err = server.Read(b)
		assert.ErrorIs(t, err, io.ErrUnexpectedEOF)
		_, err = client.Read(b)
		assert.ErrorIs(t, err, net.ErrClosed)

		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		_, silent := net.Pipe()
		_, err = Server(ctx, silent, nil)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
	})
}

func TestForgedRecord(t *testing.T) {
	client, server := pair(t, fabrics.SHA256)
	go func() { _, _ = client.Conn.Write(append([]byte{23, 3, 3, 0, 32}, make([]byte, 32)...)) }()
	for range 2 {
		_, err := server.Read(make([]byte, 1))
		assert.ErrorContains(t, err, "bad record mac")
	}
}
