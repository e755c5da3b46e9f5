package offload_test

import (
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
)

func TestDivert(t *testing.T) {
	simulate(t, func(r *rig) {
		const status = offload.Status(nvme.StatusPathError)
		s := r.subsystem(offload.SRQConfig{QueueDepth: 2})
		require.ErrorIs(r, s.srq.Divert(1, 0), syscall.EINVAL)
		s.drive.Stall()
		atDrive, waiting := s.start(writeBlock(0)), s.start(writeBlock(1))
		r.requirePending(atDrive, waiting)

		require.NoError(r, s.srq.Divert(1, status))
		require.Equal(r, status, r.wait(waiting).Status)
		s.requirePassed(writeBlock(2))
		s.drive.Resume()
		require.Zero(r, r.wait(atDrive).Status)

		require.NoError(r, s.backend.Map(offload.Namespace{ID: 1, BackendID: backID, BlockSize: 512}))
		require.Zero(r, s.status(writeBlock(3)))
	})
}
