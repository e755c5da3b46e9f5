package guest

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
)

type rig struct {
	*testing.T
	dev *offload.Device
	log string
}

func newRig(t *testing.T) *rig {
	r := &rig{T: t, log: filepath.Join(t.TempDir(), "log")}
	t.Setenv("NVMF_LOG", r.log)
	var err error
	r.dev, err = offload.Open(device, offload.Config{})
	require.NoError(t, err)
	t.Cleanup(func() {
		require.NoError(t, r.dev.Close())
		require.Zero(t, r.dev.Stats())
	})
	return r
}

// requireCalls checks what the library has been given since the last check.
func (r *rig) requireCalls(want ...string) {
	r.Helper()
	got, _ := os.ReadFile(r.log)
	require.Equal(r, strings.Join(want, "\n"), strings.TrimSpace(string(got)))
	require.NoError(r, os.RemoveAll(r.log))
}

// span returns memory that starts with mark, away from the start of its mapping.
func (r *rig) span(mark string, size int) offload.Span {
	const offset = 8192
	m, err := offload.Alloc(offset + size)
	require.NoError(r, err)
	r.Cleanup(func() { m.Close() })
	copy(m.Bytes()[offset:], mark)
	return m.Span(offset, size)
}

func (r *rig) srq() *offload.SRQ {
	srq, err := r.dev.CreateSRQ(offload.SRQConfig{QueueDepth: 32, MaxQPs: 2})
	require.NoError(r, err)
	return srq
}

func (r *rig) queue(number int) offload.BackendConfig {
	return offload.BackendConfig{
		SQ: r.span("SUBM", 32*64), CQ: r.span("COMP", 32*16), SQDoorbell: r.span("TAIL", 4), CQDoorbell: r.span("HEAD", 4),
		SQTail: number, CQHead: 31, Timeout: 1500*time.Millisecond + 1,
		Stop: func() error {
			f, err := os.OpenFile(r.log, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
			if err != nil {
				return err
			}
			_, err = f.WriteString("stop\n")
			return errors.Join(err, f.Close())
		},
	}
}

func (r *rig) connect(srq *offload.SRQ) (*offload.QP, *offloadtest.Queue) {
	fabric, err := offloadtest.OpenFabric(device)
	require.NoError(r, err)
	r.Cleanup(func() { require.NoError(r, fabric.Close()) })
	l, err := r.dev.Listen(netip.AddrPortFrom(addr, 0))
	require.NoError(r, err)
	hosts := make(chan *offloadtest.Queue, 1)
	go func() {
		h, _ := fabric.Dial(r.Context(), l.Addr(), nil)
		hosts <- h
	}()
	req, err := l.Next(r.Context())
	require.NoError(r, err)
	qp, err := req.Accept(offload.QPConfig{SRQ: srq})
	require.NoError(r, err)
	return qp, <-hosts
}

func TestProposalFields(t *testing.T) {
	r := newRig(t)
	require.Equal(t, offload.Native, r.dev.Provider())
	require.Equal(t, offload.Caps{
		Ops:         []offload.Ops{offload.OpRead | offload.OpWrite, offload.OpRead | offload.OpWrite | offload.OpFlush},
		MaxBackends: 3, MaxBackendsPerSRQ: 2, MaxNamespaces: 9, MinStagingSize: 65536, MaxIOSize: 131072,
		MinQueueDepth: 16, MaxQueueDepth: 512, MinCapsuleSize: 80, MaxCapsuleSize: 8256, MaxDataOffset: 112,
	}, r.dev.Caps())

	staging, err := r.dev.Register(r.span("STAG", 98304))
	require.NoError(t, err)
	srq, err := r.dev.CreateSRQ(offload.SRQConfig{
		Ops: offload.OpRead | offload.OpWrite, MaxNamespaces: 6, PageSize: 8192, CapsuleSize: 1120, DataOffset: 32,
		MaxIOSize: 16384, QueueDepth: 32, MaxQPs: 2, Staging: staging,
	})
	require.NoError(t, err)
	r.requireCalls("create_srq type=3 mask=0x2b cq=1 ops=3 namespaces=6 page=1 ioccsz=70 icdoff=2 io=16384 depth=32 staging=STAG/98304")

	b, err := srq.AddBackend(r.queue(5))
	require.NoError(t, err)
	require.NoError(t, b.Map(offload.Namespace{ID: 0x80000001, BackendID: 0x90000002, BlockSize: 4104}))
	r.requireCalls(
		"create_ctrl nvmf=1 sq=SUBM/2048 cq=COMP/512 sqdb=TAIL/4 cqdb=HEAD/4 tail=5 head=31 timeout=1501 mask=0",
		"map ctrl=5 front=0x80000001 block=4104 back=0x90000002",
	)

	// The library offloads nothing, and the CPU must not step in for it.
	qp, host := r.connect(srq)
	require.NoError(t, qp.EnableOffload())
	call, err := host.Start(offloadtest.Read(0x80000001, 0, 1, make([]byte, 4104)))
	require.NoError(t, err)
	c, err := qp.Receive(t.Context())
	require.NoError(t, err)
	require.NoError(t, c.Respond(7, 0))
	resp, err := call.Wait(t.Context())
	require.NoError(t, err)
	require.EqualValues(t, 7, resp.Result)
	require.Equal(t, offload.Stats{Passed: 1}, srq.Stats())

	require.NoError(t, errors.Join(qp.DisableOffload(), qp.Close(), srq.Close()))
	r.requireCalls("set_qp flags=1", "set_qp flags=0", "unmap ctrl=5 front=0x80000001", "stop", "remove_ctrl ctrl=5")
}

func TestProposalLimitsAreCheckedFirst(t *testing.T) {
	r := newRig(t)
	small, err := r.dev.Register(r.span("", 32768))
	require.NoError(t, err)
	for _, cfg := range []offload.SRQConfig{
		{Ops: offload.OpRead}, {MaxNamespaces: 10}, {CapsuleSize: 64}, {CapsuleSize: 8272}, {DataOffset: 128},
		{MaxIOSize: 262144}, {QueueDepth: 15}, {QueueDepth: 513}, {MaxIOSize: 4096, Staging: small},
	} {
		_, err := r.dev.CreateSRQ(cfg)
		require.ErrorIs(t, err, syscall.EINVAL, "%+v", cfg)
	}
	r.requireCalls()

	a, b := r.srq(), r.srq()
	for i, c := range []struct {
		srq  *offload.SRQ
		want error
	}{{a, nil}, {a, nil}, {a, syscall.ENOMEM}, {b, nil}, {b, syscall.ENOMEM}} {
		_, err := c.srq.AddBackend(r.queue(i))
		require.ErrorIs(t, err, c.want)
	}
}

func TestProposalErrors(t *testing.T) {
	r := newRig(t)
	// fails checks that each error comes through, and that call then still works.
	fails := func(function string, call func() error, errnos ...syscall.Errno) {
		t.Helper()
		for _, errno := range errnos {
			t.Setenv("NVMF_FAIL", fmt.Sprintf("%s %d", function, errno))
			before := r.dev.Stats()
			require.ErrorIs(t, call(), errno, function)
			require.Equal(t, before, r.dev.Stats())
		}
		t.Setenv("NVMF_FAIL", "")
		require.NoError(t, call(), function)
	}
	var srq *offload.SRQ
	var b *offload.Backend
	queue := r.queue(1)
	fails("create_srq_ex", func() (err error) {
		srq, err = r.dev.CreateSRQ(offload.SRQConfig{QueueDepth: 32, MaxQPs: 2})
		return err
	}, syscall.ENOMEM)
	fails("ibv_srq_create_nvme_ctrl", func() (err error) { b, err = srq.AddBackend(queue); return err }, syscall.EINVAL)
	fails("ibv_map_nvmf_nsid", func() error { return b.Map(offload.Namespace{ID: 1, BlockSize: 512}) }, syscall.EEXIST, syscall.ENOTSUP)
	qp, _ := r.connect(srq)
	fails("ibv_qp_set_nvmf", qp.EnableOffload, syscall.EINVAL)
	fails("ibv_unmap_nvmf_nsid", func() error { return b.Unmap(1) }, syscall.ENOENT)
	fails("ibv_srq_remove_nvme_ctrl", func() error { return srq.RemoveBackend(b) }, syscall.ENOENT, syscall.EBUSY)
}

func TestProposalEvents(t *testing.T) {
	for number, kind := range map[string]offload.EventKind{"20": offload.PCIError, "21": offload.Timeout} {
		t.Run(kind.String(), func(t *testing.T) {
			r := newRig(t)
			srq := r.srq()
			_, err := srq.AddBackend(r.queue(1))
			require.NoError(t, err)
			b, err := srq.AddBackend(r.queue(2))
			require.NoError(t, err)
			t.Setenv("NVMF_EVENT", number)
			require.NoError(t, b.Map(offload.Namespace{ID: 1, BlockSize: 512}))
			for e, err := range r.dev.Watch(t.Context()) {
				require.NoError(t, err)
				require.Equal(t, kind, e.Kind)
				require.Same(t, b, e.Backend)
				break
			}
		})
	}
}

func TestProposalProbe(t *testing.T) {
	probe := func() offload.Support {
		reports, err := offload.Probe()
		require.NoError(t, err)
		return reports[0].Support
	}
	require.Equal(t, offload.SupportNative, probe())
	t.Setenv("NVMF_TYPES", "0")
	require.Equal(t, offload.SupportSoftware, probe())
	_, err := offload.Open(device, offload.Config{})
	require.ErrorIs(t, err, errors.ErrUnsupported)
	t.Setenv("NVMF_FAIL", fmt.Sprintf("query_device_ex %d", syscall.EIO))
	require.Equal(t, offload.SupportUnknown, probe())
}
