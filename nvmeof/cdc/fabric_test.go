package cdc_test

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/testnet"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmeoftest"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const prefix = "nqn.2026-01.org.example:"

var cdcAddr = netip.MustParseAddrPort("192.0.2.1:8009")

// A fabric is a CDC's surroundings, in simulated time. The CDC is on link "a".
type fabric struct {
	*testing.T
	net     *testnet.Network
	machine *nvmeoftest.Machine // the CDC's
	array   *nvmeoftest.Machine // where the DDCs are, if their address does not tell
}

func simulate(t *testing.T, test func(f *fabric)) {
	synctest.Test(t, func(t *testing.T) {
		n := testnet.New()
		test(&fabric{T: t, net: n, machine: n.At("192.0.2.1")})
	})
}

// Context puts what is started with it on the CDC's machine.
func (f *fabric) Context() context.Context { return f.machine.Context(f.T.Context()) }

// at returns the machine of a DDC at a place, as for [testnet.Network.At].
func (f *fabric) at(place string) *nvmeoftest.Machine {
	switch {
	case f.array != nil:
		return f.array
	case place == "127.0.0.1":
		return f.machine
	}
	return f.net.At(place)
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (f *fabric) config(cfg cdc.Config) cdc.Config {
	cfg.Controller.Instance, cfg.Controller.NQN = cmp.Or(cfg.Controller.Instance, "cdc"), prefix+"cdc"
	cfg.Advertise.Publishers, cfg.Advertise.Browsers = []dnssd.Publisher{f.machine}, []dnssd.Browser{f.machine, f.machine.DNS()}
	return cfg
}

func (f *fabric) start(cfg cdc.Config) *cdc.CDC {
	f.Helper()
	c, err := cdc.Start(f.Context(), f.config(cfg))
	require.NoError(f, err)
	f.Cleanup(func() { assert.NoError(f, c.Close()) })
	return c
}

func (f *fabric) dial(nqn fabrics.NQN) (*nvmetcp.Client, error) {
	cfg := nvmetcp.ClientConfig{Host: fabrics.HostFor(nqn), DialContext: f.net.Dialer("192.0.2.9")}
	c, err := nvmetcp.Dial(f.Context(), cdcAddr, cfg)
	if err == nil {
		f.Cleanup(func() { c.Close() })
	}
	return c, err
}

func (f *fabric) connect(name fabrics.NQN) *nvmetcp.Client {
	f.Helper()
	c, err := f.dial(prefix + name)
	require.NoError(f, err)
	return c
}

func volumes(names ...string) (entries []fabrics.Entry) {
	for _, name := range names {
		entries = append(entries, fabrics.Entry{
			NQN: fabrics.NQN(prefix + name), Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.7:4420"),
		})
	}
	return entries
}

func (f *fabric) send(c *nvmetcp.Client, task nvmetcp.Task, names ...string) error {
	return c.Register(f.Context(), nvmetcp.Registration{Task: task, Entries: volumes(names...)})
}

// register connects as a DDC and registers volumes.
func (f *fabric) register(ddc fabrics.NQN, names ...string) *nvmetcp.Client {
	f.Helper()
	c := f.connect(ddc)
	require.NoError(f, f.send(c, nvmetcp.Register, names...))
	return c
}

func (f *fabric) registerHost(c *nvmetcp.Client, name fabrics.NQN) error {
	return c.Register(f.Context(), nvmetcp.Registration{Hosts: []fabrics.HostEntry{{Host: fabrics.HostFor(prefix + name), Transport: fabrics.TCP}}})
}

func label(nqn fabrics.NQN, notConnected bool) string {
	if notConnected {
		nqn += "(NCC)"
	}
	return strings.TrimPrefix(string(nqn), prefix)
}

// log returns the discovery log as a host reads it, once all has settled.
func (f *fabric) log(host fabrics.NQN) string {
	f.Helper()
	synctest.Wait()
	c := f.connect(host)
	defer c.Close()
	log, err := c.ReadLog(f.Context(), nvmetcp.LogOptions{All: true})
	require.NoError(f, err)
	var names []string
	for _, e := range log.Entries {
		names = append(names, label(e.NQN, e.NotConnected))
	}
	return strings.Join(names, " ")
}

func (f *fabric) hostLog(host fabrics.NQN) string {
	f.Helper()
	synctest.Wait()
	c := f.connect(host)
	defer c.Close()
	log, err := c.ReadHostLog(f.Context(), nvmetcp.LogOptions{All: true})
	require.NoError(f, err)
	var names []string
	for _, h := range log.Entries {
		names = append(names, label(h.Host.NQN, h.NotConnected)+"@"+h.Addr.String())
	}
	return strings.Join(names, " ")
}

// A memStore is a Store that can be made to fail, though only after it has written.
type memStore struct {
	mu      sync.Mutex
	records map[fabrics.NQN]cdc.Record
	writes  int
	failing bool
}

var errDisk = errors.New("disk full")

func newStore(records ...cdc.Record) *memStore {
	s := &memStore{records: make(map[fabrics.NQN]cdc.Record)}
	for _, r := range records {
		s.records[r.NQN] = r
	}
	return s
}

func (s *memStore) Load(context.Context) ([]cdc.Record, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Values(s.records)), nil
}

func (s *memStore) Put(_ context.Context, r cdc.Record) error {
	return s.write(func() { s.records[r.NQN] = r })
}

func (s *memStore) Delete(_ context.Context, nqn fabrics.NQN) error {
	return s.write(func() { delete(s.records, nqn) })
}

func (s *memStore) write(change func()) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	if s.writes++; s.failing {
		return errDisk
	}
	return nil
}

func (s *memStore) fail(failing bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failing = failing
}
