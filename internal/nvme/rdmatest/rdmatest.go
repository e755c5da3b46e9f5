// Package rdmatest is an NVMe over RDMA host that takes each step of a connection
// apart, so that a test can get any of them wrong.
package rdmatest

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
)

// Depth is the number of entries in every queue.
const Depth = 32

// KeepAlive is a timeout that no test outlasts, since a [Host] sends no Keep
// Alive. The target must be set to allow it.
const KeepAlive = 24 * time.Hour

// Request returns the private data of a connection request.
func Request(qid uint16, depth int) []byte {
	return nvme.RDMARequest{QID: qid, Receives: uint16(depth), SQSize: uint16(depth - 1)}.Marshal()
}

// A Host connects to one subsystem at one address.
type Host struct {
	T         testing.TB
	Fabric    *offloadtest.Fabric
	Addr      netip.AddrPort
	Identity  fabrics.Host
	Subsystem fabrics.NQN
	KeepAlive time.Duration // the default is [KeepAlive], or none for discovery
	// NamesController makes IO put the controller in its connection request, as
	// newer hosts do.
	NamesController bool
}

// A Queue is a connection, which ends with the test.
type Queue struct {
	*offloadtest.Queue
	t testing.TB
}

// Dial returns a queue that has yet to send Connect.
func (h Host) Dial(qid uint16) Queue {
	h.T.Helper()
	return h.DialFor(0, qid)
}

// DialFor is like Dial, with a request that names a controller.
func (h Host) DialFor(controller, qid uint16) Queue {
	h.T.Helper()
	req := nvme.RDMARequest{QID: qid, Receives: Depth, SQSize: Depth - 1, ControllerID: controller}
	q, err := h.Fabric.Dial(h.T.Context(), h.Addr, req.Marshal())
	require.NoError(h.T, err)
	h.T.Cleanup(func() { q.Close() })
	return Queue{q, h.T}
}

// Fields returns a good Connect command for a queue of a controller.
func (h Host) Fields(qid, controller uint16) (nvme.Connect, nvme.ConnectData) {
	if h.KeepAlive == 0 && h.Subsystem != fabrics.DiscoveryNQN {
		h.KeepAlive = KeepAlive
	}
	return nvme.Connect{QID: qid, SQSize: Depth - 1, KeepAlive: h.KeepAlive},
		nvme.ConnectData{Host: h.Identity, Subsystem: h.Subsystem, ControllerID: controller}
}

// Admin creates and enables a controller.
func (h Host) Admin() (q Queue, controller uint16) {
	h.T.Helper()
	q = h.Dial(0)
	fields, data := h.Fields(0, nvme.DynamicController)
	controller = uint16(q.Must(fields.SQE(), data.Marshal()))
	q.Must(nvme.PropertySet(nvme.PropCC, uint64(nvme.CCEntrySizes|nvme.CCEnable)), nil)
	return q, controller
}

// IO connects an I/O queue.
func (h Host) IO(controller, qid uint16) Queue {
	h.T.Helper()
	var named uint16
	if h.NamesController {
		named = controller
	}
	q := h.DialFor(named, qid)
	fields, data := h.Fields(qid, controller)
	q.Must(fields.SQE(), data.Marshal())
	return q
}

// Connect creates a controller with one I/O queue.
func (h Host) Connect() (admin, io Queue) {
	h.T.Helper()
	admin, controller := h.Admin()
	return admin, h.IO(controller, 1)
}

// Try runs a command, and returns its result and its status without the flags.
func (q Queue) Try(sqe nvme.SQE, data []byte) (uint64, nvme.Status) {
	q.t.Helper()
	r, err := q.Do(q.t.Context(), offloadtest.Request{SQE: sqe, Data: data})
	require.NoError(q.t, err)
	return r.Result, nvme.Status(r.Status).Code()
}

// Must runs a command that has to succeed.
func (q Queue) Must(sqe nvme.SQE, data []byte) uint64 {
	q.t.Helper()
	result, status := q.Try(sqe, data)
	require.Equal(q.t, nvme.StatusSuccess, status, "opcode %#x", sqe.Opcode())
	return result
}

// Run runs a request, and returns its status without the flags.
func (q Queue) Run(r offloadtest.Request) nvme.Status {
	q.t.Helper()
	_, status := q.Try(r.SQE, r.Data)
	return status
}
