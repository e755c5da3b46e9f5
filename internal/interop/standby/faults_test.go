//go:build interop && linux

package standby

import (
	"context"
	"flag"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/internal/interop/peer"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

var (
	faultCount = flag.Int("faults", 6, "number of faults; each six have one of every kind")
	faultSeed  = flag.Uint64("faults.seed", 1, "seed of their order and lengths")
)

// A DDC registers one volume after another and zones each for a host, which reads the log
// of every member all the time, while the leaders of the CDC and of etcd meet with faults.
func TestFaults(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, 3)
	for _, m := range c.members {
		m.start()
	}
	w := &witness{cluster: c, logs: make(map[uint64]uint32), ids: make(map[uint16]uint64)}
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	defer wg.Wait()
	defer cancel()
	wg.Go(func() { w.write(ctx) })
	for _, m := range c.members {
		wg.Go(func() { w.read(ctx, m) })
	}
	progress := func() {
		goal := w.zoned.Load() + 2
		lab.Eventually(t, "changes to be acknowledged and seen", func() bool { return w.seen.Load() >= goal || t.Failed() })
	}

	faults := []func() (heal func()){
		func() func() { m := c.leader(); m.Kill(); return func() { m.start() } },
		func() func() { return freeze(c.leader().Process) },
		func() func() { return cutOff(c.leader().host, 2379) },
		func() func() { e := c.etcdLeader(); e.Kill(); return e.Start },
		func() func() { return freeze(c.etcdLeader().Process) },
		func() func() { return cutOff(c.etcdLeader().Host, 2380) }, // Its clients still reach it.
	}
	random := rand.New(rand.NewPCG(*faultSeed, 0))
	for i := 0; i < *faultCount && !t.Failed(); i++ {
		if i%len(faults) == 0 {
			random.Shuffle(len(faults), func(a, b int) { faults[a], faults[b] = faults[b], faults[a] })
		}
		progress()
		heal := faults[i%len(faults)]()
		time.Sleep(time.Duration(1500+random.IntN(3500)) * time.Millisecond) // either side of the timeout
		heal()
	}
	progress()
	cancel()
	wg.Wait()
	t.Logf("%d faults, %d terms, %d registrations and %d zone changes acknowledged, %d logs read in %d generations, %d controller IDs",
		*faultCount, w.terms, w.registered.Load(), w.zoned.Load(), w.reads, len(w.logs), len(w.ids))
	require.Greater(t, w.terms, 1)
}

func freeze(p *lab.Process) (thaw func()) {
	p.Signal(syscall.SIGSTOP)
	return func() { p.Signal(syscall.SIGCONT) }
}

func cutOff(h *lab.Host, port int) (heal func()) {
	h.Run("nft", fmt.Sprintf("table inet cut { chain in { type filter hook input priority 0; tcp sport %d drop; tcp dport %[1]d drop; }; }", port))
	return func() { h.Run("nft", "delete table inet cut") }
}

func (c *cluster) etcdLeader() (leader *peer.Etcd) {
	client := http.Client{Transport: &http.Transport{DialContext: c.dialContext, DisableKeepAlives: true}, Timeout: time.Second}
	lab.Eventually(c.t, "etcd's leader", func() bool {
		for _, e := range c.etcds {
			if response, err := client.Get(e.URL + "/metrics"); err == nil {
				metrics, _ := io.ReadAll(response.Body)
				if response.Body.Close(); strings.Contains(string(metrics), "\netcd_server_is_leader 1") {
					leader = e
				}
			}
		}
		return leader != nil
	})
	return leader
}

// A witness holds what the cluster has told its peers against what it tells them later.
type witness struct {
	*cluster
	registered, zoned, seen atomic.Int64 // the number of the last volume, from 1

	mu           sync.Mutex
	newest       uint64            // generation
	logs         map[uint64]uint32 // a checksum for each generation
	ids          map[uint16]uint64 // the first generation that each controller showed
	terms, reads int
}

// connected calls step with a client of each member in turn, until that fails.
func (w *witness) connected(ctx context.Context, members []*member, name string, role fabrics.Role, pause time.Duration, step func(ctx context.Context, c *nvmetcp.Client, first bool) error) {
	for i := 0; wait.Sleep(ctx, 20*time.Millisecond) == nil; i++ {
		client, err := w.dial(ctx, members[i%len(members)], name, role)
		if err != nil {
			continue
		}
		for first := true; err == nil && wait.Sleep(ctx, pause) == nil; first = false {
			ctx, cancel := context.WithTimeout(ctx, 6*time.Second) // longer than a freeze
			err = step(ctx, client, first)
			cancel()
		}
		client.Close()
	}
}

func (w *witness) write(ctx context.Context) {
	w.connected(ctx, w.members, "ddc", fabrics.DDC, 50*time.Millisecond, func(ctx context.Context, c *nvmetcp.Client, first bool) error {
		n := int(w.registered.Load())
		if first { // A peer sees all that it has registered.
			log, err := c.ReadLog(ctx, nvmetcp.LogOptions{})
			if err != nil {
				return err
			}
			assert.Contains(w.t, []int{n, n + 1}, len(log.Entries), "a registration is lost")
		}
		n++
		if err := c.Register(ctx, nvmetcp.Registration{Entries: []fabrics.Entry{volume("ddc", n)}}); err != nil {
			return err
		}
		w.registered.Store(int64(n))
		zone := zoning.Zone{Name: "last", Hosts: []zoning.Member{{NQN: prefix + "host"}}, Subsystems: []zoning.Member{{NQN: volume("ddc", n).NQN}}}
		err := c.AddZoneGroup(ctx, zoning.Group{ID: zoning.GroupID{Originator: prefix + "ddc", Name: "g"}, Zones: []zoning.Zone{zone}})
		if err == nil {
			w.zoned.Store(int64(n))
		}
		return err
	})
}

func (w *witness) read(ctx context.Context, m *member) {
	w.connected(ctx, []*member{m}, "host", 0, 10*time.Millisecond, func(ctx context.Context, c *nvmetcp.Client, first bool) error {
		w.mu.Lock()
		zoned, newest := int(w.zoned.Load()), w.newest
		w.mu.Unlock()
		log, err := c.ReadLog(ctx, nvmetcp.LogOptions{})
		if err != nil {
			return err
		}
		if slices.ContainsFunc(log.Entries, func(e fabrics.Entry) bool { return e.NQN >= volume("ddc", zoned).NQN }) {
			w.seen.Store(int64(zoned))
		} else {
			assert.Zero(w.t, zoned, "a zone change is lost: the log has %v", log.Entries)
		}

		w.mu.Lock()
		defer w.mu.Unlock()
		// Each term's generations are far past the last one's.
		assert.GreaterOrEqual(w.t, log.Generation, newest, "%v has answered after its successor", m.addr)
		if log.Generation > w.newest+1<<32 {
			w.terms++
		}
		sum := crc32.ChecksumIEEE(fmt.Append(nil, log.Entries))
		if old, ok := w.logs[log.Generation]; ok {
			assert.Equal(w.t, old, sum, "one generation has two logs")
		}
		if id := c.Controller().ID; first {
			assert.NotContains(w.t, w.ids, id, "a controller ID repeats")
			w.ids[id] = log.Generation
		}
		w.newest, w.logs[log.Generation] = max(w.newest, log.Generation), sum
		w.reads++
		return nil
	})
}
