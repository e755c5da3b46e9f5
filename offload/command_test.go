package offload_test

import (
	"bytes"
	"context"
	"net"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
)

func TestPrivateData(t *testing.T) {
	conform(t, func(r *rig) {
		hello, answer := pattern(1, 32), pattern(2, 148)
		req, result := r.request(hello)
		require.Equal(r, hello, req.PrivateData[:32])
		require.Equal(r, r.listener.Addr().Addr(), req.RemoteAddr.Addr())
		qp, err := req.Accept(offload.QPConfig{PrivateData: answer})
		require.NoError(r, err)
		require.Equal(r, req.RemoteAddr, qp.RemoteAddr())
		d := <-result
		require.NoError(r, d.err)
		require.Equal(r, answer, d.host.PrivateData()[:148])

		req, result = r.request(nil)
		require.NoError(r, req.Reject(answer))
		var reject *offloadtest.RejectError
		require.ErrorAs(r, (<-result).err, &reject)
		require.Equal(r, answer, reject.PrivateData)
	})
}

func TestListener(t *testing.T) {
	conform(t, func(r *rig) {
		_, err := r.dev.Listen(r.listener.Addr())
		require.ErrorIs(r, err, syscall.EADDRINUSE)
		ended, cancel := context.WithCancel(r.ctx)
		cancel()
		_, err = r.listener.Next(ended)
		require.ErrorIs(r, err, context.Canceled)

		req, result := r.request(nil)
		require.NoError(r, r.listener.Close())
		_, err = r.listener.Next(r.ctx)
		require.ErrorIs(r, err, net.ErrClosed)
		_, err = r.fabric.Dial(r.ctx, r.listener.Addr(), nil)
		require.ErrorIs(r, err, syscall.ECONNREFUSED)
		_, err = req.Accept(offload.QPConfig{})
		require.NoError(r, err, "a request outlives its listener")
		require.NoError(r, (<-result).err)
	})
}

func TestCommandData(t *testing.T) {
	conform(t, func(r *rig) {
		l := r.accept(offload.QPConfig{})
		for sgl, size := range map[offloadtest.SGL]int{
			offloadtest.Keyed: 100_000, offloadtest.KeyedInvalidate: 1024, offloadtest.InCapsule: 8192,
		} {
			req, got := command(nvme.OpSetFeatures, pattern(1, size)), make([]byte, size)
			req.SGL = sgl
			call := l.start(req)
			c := l.receive()
			require.Equal(r, size, c.DataLen())
			require.NoError(r, c.ReadData(got))
			require.True(r, bytes.Equal(req.Data, got))
			require.NoError(r, c.Respond(0, 0))
			require.Equal(r, sgl == offloadtest.KeyedInvalidate, r.wait(call).Invalidated)
		}

		req, data := command(nvme.OpGetLogPage, make([]byte, 100_000)), pattern(2, 70_000)
		call := l.start(req)
		c := l.receive()
		require.NoError(r, c.WriteData(data))
		require.NoError(r, c.Respond(1<<63|5, 0x4109))
		require.Equal(r, offloadtest.Response{Result: 1<<63 | 5, Status: 0x4109, SQHead: 4}, r.wait(call))
		require.True(r, bytes.Equal(append(data, make([]byte, 30_000)...), req.Data))
		require.ErrorIs(r, c.Respond(0, 0), syscall.EALREADY)
		require.ErrorIs(r, c.WriteData(data), syscall.EALREADY)
	})
}

func TestCommandErrors(t *testing.T) {
	conform(t, func(r *rig) {
		l := r.accept(offload.QPConfig{})
		status := func(s nvme.Status) error { return offload.Status(s | nvme.DNR) }
		l.start(command(nvme.OpGetLogPage, make([]byte, 16)))
		c := l.receive()
		require.Equal(r, status(nvme.StatusSGLLength), c.WriteData(make([]byte, 17)))
		require.Equal(r, status(nvme.StatusInvalidField), c.ReadData(make([]byte, 16)))

		l.start(given(command(nvme.OpSetFeatures, make([]byte, 16)), nvme.SGL{Type: nvme.SGLInCapsule, Len: 1024}))
		bad := l.receive()
		require.Zero(r, bad.DataLen())
		require.Equal(r, status(nvme.StatusSGLOffset), bad.ReadData(make([]byte, 1024)))

		require.NoError(r, l.qp.Close())
		<-l.host.Done()
		require.ErrorIs(r, c.WriteData(make([]byte, 16)), net.ErrClosed)
		require.ErrorIs(r, c.Respond(0, 0), net.ErrClosed)
		_, err := l.qp.Receive(r.ctx)
		require.ErrorIs(r, err, net.ErrClosed)
	})
}
