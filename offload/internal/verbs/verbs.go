// Package verbs describes the part of RDMA that package offload needs: reliable
// connected queue pairs on a shared receive queue, set up through the connection
// manager. Packages ibverbs and memverbs implement it.
//
// Nothing here counts references. The caller closes queue pairs before their
// SRQ, and everything before its device.
package verbs

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"unsafe"
)

// A Device is an open RDMA device with one protection domain.
type Device interface {
	// Register pins b, which must lie outside the Go heap. Peers may read and
	// write it only if remote is set.
	Register(b []byte, remote bool) (MR, error)
	CreateSRQ(SRQAttr) (SRQ, error)
	Listen(netip.AddrPort) (Listener, error)
	// Dial connects to a listener and returns the private data of its answer.
	// A refusal is a *RejectError.
	Dial(ctx context.Context, addr netip.AddrPort, attr QPAttr) (QP, []byte, error)
	// Native returns the NVMf verbs, or an errors.ErrUnsupported that says why not.
	Native() (Native, error)
	Close() error
}

// An MR is a memory region or window.
type MR interface {
	LKey() uint32
	RKey() uint32
	Close() error
}

// SRQAttr sizes an SRQ and its completion queue.
type SRQAttr struct {
	Receives    int
	Completions int
	NVMf        *NVMfAttr // nil for an ordinary SRQ
}

// An SRQ is a shared receive queue together with the completion queue for all
// work on its queue pairs. Wait and Shutdown may run beside any other method;
// the caller serializes the rest.
type SRQ interface {
	PostRecv([]RecvWR) error
	// Poll fills wc with completions, without blocking, and returns their number.
	Poll(wc []Completion) (int, error)
	// Arm makes the next completion end Wait.
	Arm() error
	// Wait blocks until an armed completion arrives. It fails after Shutdown.
	Wait() error
	Shutdown()
	Close() error
}

// A Listener yields connection requests.
type Listener interface {
	Addr() netip.AddrPort
	// Next returns net.ErrClosed after Close.
	Next(context.Context) (Request, error)
	// Close rejects the requests that Next has not returned.
	Close() error
}

// A Request is a connection request. It ends with Reject, or with the Close of
// the queue pair that CreateQP returned.
type Request interface {
	RemoteAddr() netip.AddrPort
	PrivateData() []byte
	CreateQP(QPAttr) (QP, error)
	// Accept completes the connection of the queue pair.
	Accept() error
	Reject(private []byte) error
}

// QPAttr describes a queue pair.
type QPAttr struct {
	SRQ         SRQ
	Sends       int
	PrivateData []byte
	// Failed is called, with no lock held, when the connection breaks or the
	// peer ends it (ErrDisconnected). It may be called again, or after Close.
	Failed func(error)
	// LastReceive, if set, is called when the queue pair has failed and will take
	// no more receive buffers. Not every device tells. It must not block.
	LastReceive func()
}

// A QP is a reliable connected queue pair. The caller serializes its methods.
type QP interface {
	Num() uint32
	PostSend([]SendWR) error
	// Bind opens a window on b, a part of mr, that the peer may invalidate.
	Bind(mr MR, b []byte) (MR, error)
	// Disconnect tells the peer and flushes all work, now and later.
	Disconnect()
	// Close destroys the queue pair. Afterwards it touches no memory.
	Close() error
}

// An Op is the operation of a send work request.
type Op uint8

// The operations.
const (
	Send Op = iota
	SendInvalidate
	Write
	Read
	WriteImmediate // NVMe has no use for it, but a peer may send it
)

// InlineSize is the length of a message that is sent from the work request itself.
const InlineSize = 16

// A SendWR is a send work request. Package ibverbs shares its layout with C.
type SendWR struct {
	ID       uint64
	Addr     uint64
	Remote   uint64
	Len      uint32
	LKey     uint32
	RKey     uint32 // for SendInvalidate, the key to invalidate
	Op       Op
	Signaled bool
	Inline   bool // send Data, not the memory at Addr
	_        byte
	Data     [InlineSize]byte
}

// A RecvWR is a receive work request. Package ibverbs shares its layout with C.
type RecvWR struct {
	ID   uint64
	Addr uint64
	Len  uint32
	LKey uint32
}

// A Completion reports finished work. After a failure only ID, QP and Status
// are valid. Package ibverbs shares its layout with C.
type Completion struct {
	ID          uint64
	QP          uint32
	Len         uint32
	Invalidated uint32 // the key that the sender invalidated, or 0
	Status      Status
	Written     bool // a WriteImmediate took the receive buffer, and left it as it was
	_           [7]byte
}

// A Status is an enum ibv_wc_status.
type Status uint32

// The statuses that have a name here.
const (
	Success         Status = 0
	LocalLength     Status = 1
	LocalProtection Status = 4
	Flushed         Status = 5
	RemoteInvalid   Status = 9
	RemoteAccess    Status = 10
	RetryExceeded   Status = 12
)

var statusText = map[Status]string{
	LocalLength:     "message too long",
	LocalProtection: "local protection error",
	Flushed:         "work request flushed",
	RemoteInvalid:   "peer refused the request",
	RemoteAccess:    "peer refused access to its memory",
	RetryExceeded:   "peer does not answer",
}

func (s Status) Error() string {
	if text, ok := statusText[s]; ok {
		return text
	}
	return fmt.Sprintf("work completion status %d", uint32(s))
}

// ErrDisconnected reports that the peer ended the connection.
var ErrDisconnected = errors.New("peer disconnected")

// A RejectError reports a refused connection.
type RejectError struct{ PrivateData []byte }

func (*RejectError) Error() string { return "connection rejected" }

// Addr returns the address by which work requests name b.
func Addr(b []byte) uint64 {
	return uint64(uintptr(unsafe.Pointer(unsafe.SliceData(b))))
}
