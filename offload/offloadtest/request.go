package offloadtest

import (
	"context"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// An SGL is a way for a request's data to travel.
type SGL int

// The ways.
const (
	// Keyed has the target use RDMA READ or WRITE.
	Keyed SGL = iota
	// KeyedInvalidate also asks the target to invalidate the key.
	KeyedInvalidate
	// InCapsule sends the data right after the command, as for an ICDOFF of 0.
	InCapsule
	// AsGiven sends the data like InCapsule, but leaves the command's flags and
	// data pointer as they are. It serves for other offsets, and for bad input.
	AsGiven
)

// A Request is a command for a [Queue] to send.
type Request struct {
	// SQE is the command. The host fills in its identifier and data pointer.
	SQE [64]byte
	// Data is sent or filled, as the opcode says: under 16 MiB, and at most
	// 32 KiB in a capsule. It belongs to the host until the call has ended.
	Data []byte
	// SGL is Keyed unless set.
	SGL SGL
}

// Read returns a request to read blocks into data.
func Read(nsid uint32, lba uint64, blocks int, data []byte) Request {
	return ioRequest(nvme.OpRead, nsid, lba, blocks, data)
}

// Write returns a request to write blocks from data.
func Write(nsid uint32, lba uint64, blocks int, data []byte) Request {
	return ioRequest(nvme.OpWrite, nsid, lba, blocks, data)
}

// Flush returns a request to flush a namespace.
func Flush(nsid uint32) Request { return ioRequest(nvme.OpFlush, nsid, 0, 1, nil) }

func ioRequest(op nvme.Opcode, nsid uint32, lba uint64, blocks int, data []byte) Request {
	sqe := nvme.NewSQE(op)
	sqe.SetNSID(nsid)
	sqe.SetBlocks(lba, blocks)
	return Request{SQE: sqe, Data: data}
}

// A Response is the target's answer to a [Request].
type Response struct {
	Result      uint64
	SQHead      uint16
	QueueID     uint16
	Status      offload.Status
	Invalidated bool // the target invalidated the request's key
}

// A Call is a request in flight. It is safe for concurrent use.
type Call struct {
	data     []byte // to fill
	buf      *buffer
	window   verbs.MR // for KeyedInvalidate
	done     chan struct{}
	response Response
	err      error
}

// Done is closed when the call has ended.
func (c *Call) Done() <-chan struct{} { return c.done }

// Wait returns the response. The error reports the connection or ctx, never the
// command's status.
func (c *Call) Wait(ctx context.Context) (Response, error) {
	select {
	case <-c.done:
		return c.response, c.err
	case <-ctx.Done():
		return Response{}, ctx.Err()
	}
}
