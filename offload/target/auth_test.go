package target_test

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/dhchap"
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/nvme/rdmatest"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

// A vault has secrets for alice. Bob needs none, and it knows no other host.
type vault struct {
	mu    sync.Mutex
	alice fabrics.Credentials
	err   error
}

func newVault() *vault {
	return &vault{alice: fabrics.Credentials{
		Host: fabrics.NewSecret(fabrics.SHA256), Controller: fabrics.NewSecret(fabrics.SHA384), Groups: []fabrics.DHGroup{fabrics.NullGroup},
	}}
}

func (v *vault) lookup(_ context.Context, a fabrics.Association) (fabrics.Credentials, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	return map[fabrics.NQN]fabrics.Credentials{alice: v.alice, bob: {Optional: true}}[a.Host], v.err
}

func (v *vault) change(f func()) {
	v.mu.Lock()
	defer v.mu.Unlock()
	f()
}

func (r *rig) connect(name, host fabrics.NQN, f fabrics.CredentialsFunc) (*offloadtest.Host, error) {
	h, err := r.fabric.ConnectWith(r.t.Context(), fabrics.Entry{NQN: name, Addr: r.entry.Addr}, fabrics.HostFor(host), f)
	if err == nil {
		r.t.Cleanup(func() { h.Close() })
	}
	return h, err
}

// asked connects a queue, of which the target must ask proof.
func asked(t *testing.T, h rdmatest.Host, qid, controller uint16) rdmatest.Queue {
	q := h.Dial(qid)
	fields, data := h.Fields(qid, controller)
	require.EqualValues(t, nvme.ConnectAuthenticate, q.Must(fields.SQE(), data.Marshal())&nvme.ConnectNeedsAuth)
	return q
}

func write(t *testing.T, q *offloadtest.Queue) nvme.Status {
	_, status := finish(t, start(t, rdmatest.Queue{Queue: q}, offloadtest.Write(1, 0, 1, random(1, 512))))
	return status
}

func TestAuthenticationPeerByPeer(t *testing.T) {
	v := newVault()
	simulate(t, target.Config{AnyHost: true, Credentials: v.lookup}, func(t *testing.T, r *rig) {
		events := r.watch()
		for _, name := range []fabrics.NQN{subsystem, fabrics.DiscoveryNQN} {
			_, err := r.connect(name, alice, nil)
			assert.ErrorIs(t, err, fabrics.ErrNoSecret)
			_, err = r.connect(name, alice, newVault().lookup)
			assert.ErrorIs(t, err, fabrics.ErrAuthentication)
			_, err = r.connect(name, stranger, nil)
			assert.ErrorIs(t, err, offload.Status(nvme.StatusConnectHost|nvme.DNR))
		}
		assert.Empty(t, events())
		assert.EqualValues(t, 6, r.Stats().Refused)

		for host, want := range map[fabrics.NQN]fabrics.Proof{alice: {Hash: fabrics.SHA512, Mutual: true}, bob: {}} {
			_, err := r.connect(fabrics.DiscoveryNQN, host, v.lookup)
			require.NoError(t, err)
			h, err := r.connect(subsystem, host, v.lookup)
			require.NoError(t, err)
			assert.Zero(t, write(t, h.IO))
			got := events()
			require.Len(t, got, 1)
			assert.Equal(t, want, got[0].Proof)
		}
		assert.EqualValues(t, 2, r.Stats().Offload.Writes)
	})
}

func TestNothingWorksBeforeAuthentication(t *testing.T) {
	v := newVault()
	simulate(t, target.Config{Credentials: v.lookup}, func(t *testing.T, r *rig) {
		for _, h := range []rdmatest.Host{r.host(alice), r.discoverer(alice)} {
			admin := asked(t, h, 0, nvme.DynamicController)
			commands := []nvme.SQE{nvme.PropertyGet(nvme.PropCAP), nvme.PropertySet(nvme.PropCC, 1)}
			for op := range 256 {
				commands = append(commands, nvme.NewSQE(nvme.Opcode(op)))
			}
			for _, sqe := range commands {
				_, status := admin.Try(sqe, nil)
				require.Equal(t, nvme.StatusAuthRequired, status, "opcode %#x", sqe.Opcode())
			}
		}

		// Two queues of a good controller claim the same place, and go step by step.
		h, err := r.connect(subsystem, alice, v.lookup)
		require.NoError(t, err)
		impostor, io := asked(t, r.host(alice), 2, h.ControllerID), asked(t, r.host(alice), 2, h.ControllerID)
		host, msg := dhchap.NewHost(dhchap.Params{Host: alice, Subsystem: subsystem, Credentials: v.alice, Sequence: 1}, 1)
		for {
			require.Equal(t, nvme.StatusAuthRequired, write(t, io.Queue))
			io.Must(nvme.Auth(nvme.FabricsAuthSend, len(msg)), msg)
			if _, done := host.Proof(); done {
				break
			}
			require.Equal(t, nvme.StatusAuthRequired, io.Run(offloadtest.Read(1, 0, 1, make([]byte, 512))))
			answer := make([]byte, 4096)
			io.Must(nvme.Auth(nvme.FabricsAuthReceive, len(answer)), answer)
			msg, err = host.Step(answer)
			require.NoError(t, err)
		}
		assert.Equal(t, make([]byte, 512), r.disk.bytes(512))
		assert.Zero(t, r.Stats().Offload.Writes+r.Stats().Offload.Reads+r.Stats().SoftwareCommands)
		works(t, io, 1)
		assert.Equal(t, nvme.StatusAuthRequired, write(t, impostor.Queue))

		time.Sleep(2 * time.Minute)
		assert.True(t, ended(impostor))
		works(t, io, 1)
	})
}

func TestReauthentication(t *testing.T) {
	v := newVault()
	held := &vault{alice: v.alice}
	simulate(t, target.Config{Credentials: v.lookup}, func(t *testing.T, r *rig) {
		h, err := r.connect(subsystem, alice, held.lookup)
		require.NoError(t, err)
		v.change(func() { v.err = errors.New("sealed") })
		assert.ErrorIs(t, h.Authenticate(t.Context()), offload.Status(nvme.StatusInternal))
		_, err = r.connect(subsystem, alice, held.lookup)
		assert.ErrorIs(t, err, offload.Status(nvme.StatusConnectBusy), "the host tries again")
		time.Sleep(10 * time.Minute)
		assert.Zero(t, write(t, h.IO), "a vault that is down costs no disk")

		next := fabrics.NewSecret(fabrics.SHA512)
		v.change(func() { v.err, v.alice.Host, v.alice.FormerHost = nil, next, v.alice.Host })
		require.NoError(t, h.Authenticate(t.Context()))
		v.change(func() { v.alice.FormerHost, held.alice.Host = fabrics.Secret{}, next })
		require.NoError(t, h.Authenticate(t.Context()))
		assert.Zero(t, write(t, h.IO))

		// A failure stops an I/O queue at once, and one on the admin queue ends the controller.
		_, msg := dhchap.NewHost(dhchap.Params{Credentials: fabrics.Credentials{Groups: []fabrics.DHGroup{fabrics.FFDHE8192}}}, 1)
		_, status := finish(t, start(t, rdmatest.Queue{Queue: h.IO}, offloadtest.Request{SQE: nvme.Auth(nvme.FabricsAuthSend, len(msg)), Data: msg}))
		require.Zero(t, status)
		assert.Equal(t, nvme.StatusOperationDenied, write(t, h.IO))
		v.change(func() { v.alice = fabrics.Credentials{} })
		assert.ErrorIs(t, h.Authenticate(t.Context()), fabrics.ErrAuthentication)
		time.Sleep(time.Second)
		assert.True(t, ended(h.Admin) && ended(h.IO))
	})
}

func TestUnfinishedExchangesGiveWay(t *testing.T) {
	v := newVault()
	simulate(t, target.Config{Credentials: v.lookup, MaxControllers: 2, SRQ: offload.SRQConfig{MaxQPs: 2}}, func(t *testing.T, r *rig) {
		first, err := r.connect(subsystem, alice, v.lookup)
		require.NoError(t, err)
		admin, io := asked(t, r.host(alice), 0, nvme.DynamicController), asked(t, r.host(alice), 2, first.ControllerID)
		second, err := r.connect(subsystem, alice, v.lookup)
		require.NoError(t, err)
		assert.True(t, ended(admin) && ended(io))
		_, err = r.connect(subsystem, alice, v.lookup)
		assert.ErrorIs(t, err, offload.Status(nvme.StatusConnectBusy))
		assert.Zero(t, write(t, first.IO)|write(t, second.IO))
	})
}
