package offload_test

import (
	"context"
	"errors"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/internal/bridge"
	"github.com/nvmfkit/nvmfkit/offload/internal/ibverbs"
	"github.com/nvmfkit/nvmfkit/offload/internal/memverbs"
	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
)

// A bare is a subsystem whose host is made of bare verbs, for what
// offloadtest would not do.
type bare struct {
	dev       *offload.Device
	transport verbs.Device // of dev
	srq       *offload.SRQ
	drive     *softdrive.Drive
	backend   *offload.Backend

	// The host's.
	mem *offload.Memory
	mr  verbs.MR
	cq  verbs.SRQ
	qp  verbs.QP
}

// newBare returns a host with room for n commands, and size bytes of memory.
func newBare(t testing.TB, n, size int) *bare {
	return newBareOn(t, softdrive.NewMemory(mediumSize), n, size)
}

// newBareOn is like newBare, with a drive that is made of m.
func newBareOn(t testing.TB, m softdrive.Medium, n, size int) *bare {
	network := new(memverbs.Network)
	open := func() verbs.Device {
		if *deviceFlag == "" {
			return network.Open()
		}
		return must(ibverbs.Open(*deviceFlag))
	}
	h, hw := &bare{transport: open()}, open()
	cfg := offload.Config{Provider: offload.Software}
	bridge.Put(&cfg, h.transport)
	h.dev = must(offload.Open("target", cfg))
	h.srq = must(h.dev.CreateSRQ(offload.SRQConfig{MaxIOSize: 64 << 10, MaxQPs: 1}))
	h.drive = must(softdrive.New(softdrive.Config{
		Namespaces: []softdrive.Namespace{{ID: backID, Medium: m, Size: mediumSize}},
	}))
	h.backend = must(h.srq.AddBackend(must(h.drive.CreateQueue(h.srq.Config().QueueDepth))))
	check(h.backend.Map(offload.Namespace{ID: frontID, BackendID: backID, BlockSize: blockSize}))
	listener := must(h.dev.Listen(netip.AddrPortFrom(netip.MustParseAddr(*addrFlag), 0)))
	enabled := make(chan error)
	go func() {
		enabled <- must(must(listener.Next(t.Context())).Accept(offload.QPConfig{SRQ: h.srq})).EnableOffload()
	}()

	h.mem = must(offload.Alloc(size))
	h.mr = must(hw.Register(h.mem.Bytes(), true))
	h.cq = must(hw.CreateSRQ(verbs.SRQAttr{Receives: n, Completions: 2 * n}))
	var err error
	h.qp, _, err = hw.Dial(t.Context(), listener.Addr(), verbs.QPAttr{SRQ: h.cq, Sends: n, Failed: func(error) {}})
	require.NoError(t, err)
	require.NoError(t, <-enabled)
	t.Cleanup(func() {
		for _, f := range []func() error{h.dev.Close, h.qp.Close, h.cq.Close, h.mr.Close, hw.Close, h.mem.Close} {
			require.NoError(t, f())
		}
	})
	return h
}

// send sends req as command i, with a keyed SGL, from page i of the host's memory.
func (h *bare) send(i int, req offloadtest.Request) {
	b, sqe := h.mem.Bytes()[i*4096:], nvme.SQE(req.SQE)
	sqe.SetCID(uint16(i))
	sqe.SetSGL(nvme.SGL{Type: nvme.SGLKeyed, Addr: verbs.Addr(b[nvme.SQESize:]), Len: uint32(len(req.Data)), Key: h.mr.RKey()})
	copy(b, append(sqe[:], req.Data...))
	check(h.qp.PostSend([]verbs.SendWR{{Addr: verbs.Addr(b), Len: nvme.SQESize, LKey: h.mr.LKey()}}))
}

// receive makes room for one response, and returns it.
func (h *bare) receive(t *testing.T) nvme.CQE {
	b := h.mem.Bytes()[len(h.mem.Bytes())-nvme.CQESize:]
	check(h.cq.PostRecv([]verbs.RecvWR{{Addr: verbs.Addr(b), Len: nvme.CQESize, LKey: h.mr.LKey()}}))
	var wc [1]verbs.Completion
	await(t, func() bool { return must(h.cq.Poll(wc[:])) == 1 })
	require.Equal(t, verbs.Success, wc[0].Status)
	return nvme.CQE(b)
}

func (h *bare) event(t *testing.T) offload.Event {
	ctx, cancel := context.WithTimeout(t.Context(), testTimeout)
	defer cancel()
	return (&rig{T: t, ctx: ctx, dev: h.dev}).event()
}

func await(t *testing.T, cond func() bool) {
	t.Helper()
	require.Eventually(t, cond, testTimeout, time.Millisecond)
}

func TestWriteBeingFetchedWhenItsDriveIsRemoved(t *testing.T) {
	h := newBare(t, 4, 4*4096)
	// The host has no room for the first response, so the RDMA READ waits behind it.
	h.send(0, offloadtest.Flush(99))
	h.send(1, writeBlock(0))
	h.send(2, command(0x09, nil))
	await(t, func() bool { return h.srq.Stats().Passed == 1 })
	h.drive.Unplug()
	require.Equal(t, offload.PCIError, h.event(t).Kind)
	require.NoError(t, errors.Join(h.backend.Unmap(frontID), h.srq.RemoveBackend(h.backend)))

	h.receive(t)
	cqe := h.receive(t)
	require.EqualValues(t, 1, cqe.CID())
	require.Equal(t, nvme.StatusInternal, cqe.Status())
}

// stalledReads is more work than a send queue holds.
const stalledReads = 100

// newStalled returns a host that has read the first blocks of data and has taken no
// response. That leaves a batch half done, and the send queue full.
func newStalled(t *testing.T, data []byte) *bare {
	m := softdrive.NewMemory(mediumSize)
	must(m.WriteAt(data, 0))
	h := newBareOn(t, m, stalledReads, (stalledReads+1)*4096)
	for i := range stalledReads {
		h.send(i, offloadtest.Read(frontID, uint64(i), 1, make([]byte, blockSize)))
	}
	await(t, func() bool { return h.srq.Stats().Reads == stalledReads })
	return h
}

func TestReadsKeepTheirStagingUntilTheyAreSent(t *testing.T) {
	data := pattern(1, mediumSize)
	h := newStalled(t, data)
	require.Equal(t, stalledReads, h.srq.StagingPages())
	for range stalledReads {
		cqe := h.receive(t)
		require.Equal(t, nvme.StatusSuccess, cqe.Status())
		i := int(cqe.CID())
		require.Equal(t, data[i*blockSize:][:blockSize], h.mem.Bytes()[i*4096+nvme.SQESize:][:blockSize])
	}
	await(t, func() bool { return h.srq.StagingPages() == 0 })
}

func TestHostThatLeavesDuringABatchFreesItsStaging(t *testing.T) {
	h := newStalled(t, nil)
	h.receive(t)
	h.qp.Disconnect()
	require.NoError(t, h.event(t).QP.Close())
	require.Zero(t, h.srq.StagingPages())
}

// Such a write uses up a receive buffer and has a length, but leaves in the
// buffer an older capsule, perhaps another host's.
func TestWriteWithImmediateDataIsNoCapsule(t *testing.T) {
	h := newBare(t, 2, 2*4096)
	// The host needs a key, such as iWARP gives it for the staging.
	writable := alloc(t, 4096).Bytes()
	mr := must(h.transport.Register(writable, true))
	defer mr.Close()

	check(h.qp.PostSend([]verbs.SendWR{{
		Op: verbs.WriteImmediate, Len: nvme.SQESize,
		Addr: verbs.Addr(h.mem.Bytes()), LKey: h.mr.LKey(), Remote: verbs.Addr(writable), RKey: mr.RKey(),
	}}))
	e := h.event(t)
	require.Equal(t, offload.QPFatal, e.Kind)
	require.ErrorIs(t, e.Err, syscall.EPROTO)
	require.Zero(t, h.srq.Stats())
}
