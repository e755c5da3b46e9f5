package ring

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// newSerial returns a queue whose drive completes each command at once, with
// dword 10 as the result and skew added to the identifier.
func newSerial(skew uint16) *Serial {
	const depth = 3
	q := &Serial{
		SQ: make([]byte, depth*nvme.SQESize), CQ: make([]byte, depth*nvme.CQESize),
		SQDoorbell: make([]byte, 4, 8), CQDoorbell: make([]byte, 4, 8),
	}
	done := 0
	q.Notify = func() {
		if slot := done % depth; int(q.SQDoorbell[0]) != slot {
			sqe := nvme.SQE(q.SQ[slot*nvme.SQESize:])
			cqe := nvme.NewCQE(sqe.CID()+skew, 1, 0, 0, uint64(sqe.CDW(10)))
			cqe.SetPhase(done/depth%2 == 0)
			copy(q.CQ[slot*nvme.CQESize:], cqe[:])
			done++
		}
	}
	return q
}

func TestSerialWrapsAndStaleEntries(t *testing.T) {
	q := newSerial(0)
	var sqe nvme.SQE
	for i := range 10 {
		sqe.SetCDW(10, uint32(i))
		cqe, err := q.Do(t.Context(), sqe)
		require.NoError(t, err)
		assert.EqualValues(t, i, cqe.Result())
		assert.EqualValues(t, (i+1)%3, q.CQDoorbell[0])
	}

	q.Notify = nil
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := q.Do(ctx, sqe)
	assert.ErrorIs(t, err, context.Canceled)
	_, err = q.Do(t.Context(), sqe)
	assert.ErrorIs(t, err, context.Canceled, "the drive may still have the last command")
}

func TestSerialWithABadDrive(t *testing.T) {
	_, err := newSerial(1).Do(t.Context(), nvme.SQE{})
	assert.ErrorContains(t, err, "completed command 2")

	q, interrupt := newSerial(0), make(chan struct{})
	close(interrupt)
	q.Notify, q.Interrupt = nil, interrupt
	_, err = q.Do(t.Context(), nvme.SQE{})
	assert.ErrorIs(t, err, ErrGone)
}
