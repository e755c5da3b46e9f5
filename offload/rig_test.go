package offload_test

import (
	"context"
	"flag"
	"math/rand/v2"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
)

// The conformance suite is every test that calls conform. It runs in memory,
// on simulated time, unless these flags name a real device.
var (
	deviceFlag = flag.String("device", "", "run the conformance suite on this RDMA `device`")
	addrFlag   = flag.String("addr", "192.0.2.1", "an IP `address` of the device")
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	blockSize   = 512
	mediumSize  = 256 << 10
	frontID     = 1
	backID      = 7
	testTimeout = 2 * time.Minute
)

// A rig is a target's device, listening on a fabric.
type rig struct {
	*testing.T
	ctx       context.Context
	fabric    *offloadtest.Fabric
	dev       *offload.Device
	listener  *offload.Listener
	simulated bool
}

func conform(t *testing.T, test func(*rig)) {
	t.Helper()
	if *deviceFlag == "" {
		simulate(t, test)
	} else {
		test(newRig(t, *deviceFlag))
	}
}

func simulate(t *testing.T, test func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, "")
		r.simulated = true
		test(r)
	})
}

func newRig(t *testing.T, device string) *rig {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), testTimeout)
	t.Cleanup(cancel)
	r := &rig{T: t, ctx: ctx, fabric: newFabric(t, device)}
	var err error
	r.dev, err = r.fabric.Open(offload.Config{Provider: offload.Software})
	require.NoError(t, err)
	t.Cleanup(func() { _ = r.dev.Close() })
	r.listener, err = r.dev.Listen(netip.AddrPortFrom(netip.MustParseAddr(*addrFlag), 0))
	require.NoError(t, err)
	return r
}

// newFabric returns the fabric of a device, or one in memory if that is "".
func newFabric(t *testing.T, device string) *offloadtest.Fabric {
	t.Helper()
	var f *offloadtest.Fabric
	if device == "" {
		f = offloadtest.NewFabric()
	} else {
		var err error
		f, err = offloadtest.OpenFabric(device)
		require.NoError(t, err)
	}
	t.Cleanup(func() { require.NoError(t, f.Close()) })
	return f
}

// settle lets what can happen, happen, before a test checks that something has not.
func (r *rig) settle() {
	if r.simulated {
		synctest.Wait()
	} else {
		time.Sleep(100 * time.Millisecond)
	}
}

func (r *rig) eventually(cond func() bool) {
	r.Helper()
	for !cond() {
		require.NoError(r, r.ctx.Err())
		time.Sleep(time.Millisecond)
	}
}

func (r *rig) region(size int) *offload.Region {
	r.Helper()
	region, err := r.dev.Register(alloc(r.T, size).Span(0, size))
	require.NoError(r, err)
	return region
}

func alloc(t *testing.T, size int) *offload.Memory {
	t.Helper()
	m, err := offload.Alloc(size)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, m.Close()) })
	return m
}

// srq makes an SRQ whose defaults are small, to keep the tests quick.
func (r *rig) srq(cfg offload.SRQConfig) *offload.SRQ {
	r.Helper()
	if cfg.MaxIOSize == 0 {
		cfg.MaxIOSize = 16 << 10
	}
	if cfg.MaxQPs == 0 {
		cfg.MaxQPs = 4
	}
	s, err := r.dev.CreateSRQ(cfg)
	require.NoError(r, err)
	return s
}

// drive returns a drive with m as its namespace backID.
func (r *rig) drive(m softdrive.Medium) *softdrive.Drive {
	r.Helper()
	d, err := softdrive.New(softdrive.Config{Namespaces: []softdrive.Namespace{{ID: backID, Medium: m, Size: mediumSize}}})
	require.NoError(r, err)
	r.Cleanup(func() { require.NoError(r, d.Close()) })
	return d
}

func (r *rig) queue(s *offload.SRQ, d *softdrive.Drive) offload.BackendConfig {
	r.Helper()
	cfg, err := d.CreateQueue(s.Config().QueueDepth)
	require.NoError(r, err)
	return cfg
}

// serve adds a back end and maps id to its namespace backID.
func (r *rig) serve(s *offload.SRQ, cfg offload.BackendConfig, id uint32) *offload.Backend {
	r.Helper()
	b, err := s.AddBackend(cfg)
	require.NoError(r, err)
	require.NoError(r, b.Map(offload.Namespace{ID: id, BackendID: backID, BlockSize: blockSize}))
	return b
}

type dialed struct {
	host *offloadtest.Queue
	err  error
}

// request starts to dial, and returns the request that arrives.
func (r *rig) request(private []byte) (*offload.ConnRequest, <-chan dialed) {
	r.Helper()
	result := make(chan dialed, 1)
	go func() {
		h, err := r.fabric.Dial(r.ctx, r.listener.Addr(), private)
		result <- dialed{h, err}
	}()
	req, err := r.listener.Next(r.ctx)
	require.NoError(r, err)
	return req, result
}

// A link is both ends of a connection.
type link struct {
	*rig
	host *offloadtest.Queue
	qp   *offload.QP
}

func (r *rig) accept(cfg offload.QPConfig) link {
	r.Helper()
	req, result := r.request(nil)
	qp, err := req.Accept(cfg)
	require.NoError(r, err)
	d := <-result
	require.NoError(r, d.err)
	return link{r, d.host, qp}
}

// connect returns a link with offload enabled.
func (r *rig) connect(s *offload.SRQ) link {
	r.Helper()
	l := r.accept(offload.QPConfig{SRQ: s, QueueID: 1})
	require.NoError(r, l.qp.EnableOffload())
	return l
}

// A subsystem is the usual set-up: one drive, mapped as frontID, and one host.
type subsystem struct {
	link
	srq     *offload.SRQ
	medium  *gatedMedium
	drive   *softdrive.Drive
	backend *offload.Backend
}

func (r *rig) subsystem(cfg offload.SRQConfig, edit ...func(*offload.BackendConfig)) subsystem {
	r.Helper()
	s := subsystem{srq: r.srq(cfg), medium: newGatedMedium(mediumSize)}
	s.drive = r.drive(s.medium)
	r.Cleanup(s.medium.open)
	queue := r.queue(s.srq, s.drive)
	for _, f := range edit {
		f(&queue)
	}
	s.backend = r.serve(s.srq, queue, frontID)
	s.link = r.connect(s.srq)
	return s
}

func (l link) start(req offloadtest.Request) *offloadtest.Call {
	l.Helper()
	call, err := l.host.Start(req)
	require.NoError(l, err)
	return call
}

func (r *rig) wait(call *offloadtest.Call) offloadtest.Response {
	r.Helper()
	resp, err := call.Wait(r.ctx)
	require.NoError(r, err)
	return resp
}

func (l link) status(req offloadtest.Request) nvme.Status {
	l.Helper()
	return nvme.Status(l.wait(l.start(req)).Status)
}

func (l link) write(nsid uint32, lba uint64, data []byte) {
	l.Helper()
	require.Zero(l, l.status(offloadtest.Write(nsid, lba, len(data)/blockSize, data)))
}

func (l link) read(nsid uint32, lba uint64, n int) []byte {
	l.Helper()
	data := make([]byte, n)
	require.Zero(l, l.status(offloadtest.Read(nsid, lba, n/blockSize, data)))
	return data
}

func (l link) receive() *offload.Command {
	l.Helper()
	c, err := l.qp.Receive(l.ctx)
	require.NoError(l, err)
	return c
}

// requirePassed checks that req reaches software, and that its answer returns.
func (l link) requirePassed(req offloadtest.Request) {
	l.Helper()
	call := l.start(req)
	c := l.receive()
	require.Equal(l, req.SQE[0], c.SQE[0])
	require.NoError(l, c.Respond(42, 0))
	require.EqualValues(l, 42, l.wait(call).Result)
}

// requirePending checks that the calls have not ended.
func (r *rig) requirePending(calls ...*offloadtest.Call) {
	r.Helper()
	r.settle()
	for i, call := range calls {
		select {
		case <-call.Done():
			r.Fatalf("call %d has ended: %+v", i, r.wait(call))
		default:
		}
	}
}

// event returns the oldest event that is kept.
func (r *rig) event() offload.Event {
	r.Helper()
	for e, err := range r.dev.Watch(r.ctx) {
		require.NoError(r, err)
		return e
	}
	r.Fatal("no event")
	return offload.Event{}
}

// pattern returns n bytes that depend on seed.
func pattern(seed uint64, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(b)
	return b
}

func writeBlock(lba uint64) offloadtest.Request {
	return offloadtest.Write(frontID, lba, 1, pattern(lba, blockSize))
}

func command(op nvme.Opcode, data []byte) offloadtest.Request {
	return offloadtest.Request{SQE: nvme.NewSQE(op), Data: data}
}

// A gatedMedium can hold a write after the drive has begun it.
type gatedMedium struct {
	*softdrive.Memory
	mu   sync.Mutex
	next chan struct{} // for the next write to take
	gate chan struct{}
}

func newGatedMedium(size int64) *gatedMedium { return &gatedMedium{Memory: softdrive.NewMemory(size)} }

// holdNext makes the next write wait for open.
func (m *gatedMedium) holdNext() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.gate = make(chan struct{})
	m.next = m.gate
}

func (m *gatedMedium) holding() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.gate != nil && m.next == nil
}

func (m *gatedMedium) open() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.gate != nil {
		close(m.gate)
	}
	m.gate, m.next = nil, nil
}

func (m *gatedMedium) WriteAt(p []byte, off int64) (int, error) {
	m.mu.Lock()
	gate := m.next
	m.next = nil
	m.mu.Unlock()
	if gate != nil {
		<-gate
	}
	return m.Memory.WriteAt(p, off)
}

func (m *gatedMedium) bytes(off int64, n int) []byte {
	b := make([]byte, n)
	_, _ = m.ReadAt(b, off)
	return b
}
