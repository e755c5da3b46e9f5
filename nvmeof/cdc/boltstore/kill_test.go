package boltstore_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/boltstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// stateVar makes the test binary a CDC on that state file.
const stateVar = "BOLTSTORE_TEST_STATE"

func TestMain(m *testing.M) {
	if path := os.Getenv(stateVar); path != "" {
		fmt.Fprintln(os.Stderr, serve(path))
		os.Exit(1)
	}
	goleak.VerifyTestMain(m)
}

// serve prints its address, and runs until it is killed or its parent has gone.
func serve(path string) error {
	store, err := boltstore.Open(path)
	if err != nil {
		return err
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	if _, err := cdc.Start(context.Background(), cdc.Config{Store: store, Zoning: true, Listeners: []net.Listener{l}}); err != nil {
		return err
	}
	fmt.Println(l.Addr())
	_, err = io.Copy(io.Discard, os.Stdin)
	return err
}

func startCDC(t *testing.T, path string) (addr netip.AddrPort, kill func()) {
	cmd := exec.Command(os.Args[0])
	cmd.Env, cmd.Stderr = append(os.Environ(), stateVar+"="+path), os.Stderr
	_, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	kill = sync.OnceFunc(func() {
		assert.NoError(t, cmd.Process.Kill())
		assert.Error(t, cmd.Wait())
	})
	t.Cleanup(kill)
	line, err := bufio.NewReader(out).ReadString('\n')
	require.NoError(t, err)
	return netip.MustParseAddrPort(strings.TrimSpace(line)), kill
}

// A registrant has a window of volumes, which each step moves on: it registers the
// next or de-registers the oldest. So the log tells how many steps took effect.
type registrant struct {
	nqn   fabrics.NQN
	steps int // those that are known to have taken effect
}

// window returns the volumes that the log should have after some steps.
func (r *registrant) window(steps int) (names []fabrics.NQN) {
	for i := steps / 4; i < steps-steps/4; i++ {
		names = append(names, r.nqn+"-"+fabrics.NQN(strconv.Itoa(i)))
	}
	return names
}

func (r *registrant) step(ctx context.Context, c *nvmetcp.Client) error {
	reg := nvmetcp.Registration{Entries: []fabrics.Entry{{Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.7:4420")}}}
	if after := r.window(r.steps + 1); r.steps%4 == 3 {
		reg.Task, reg.Entries[0].NQN = nvmetcp.Deregister, r.window(r.steps)[0]
	} else {
		reg.Entries[0].NQN = after[len(after)-1]
	}
	err := c.Register(ctx, reg)
	if err == nil {
		r.steps++
	}
	return err
}

// check holds the log to every step that was acknowledged. The one step that was
// in flight may have taken effect too.
func (r *registrant) check(t *testing.T, log []fabrics.Entry) {
	var got []fabrics.NQN
	for _, e := range log {
		if strings.HasPrefix(string(e.NQN), string(r.nqn)) {
			got = append(got, e.NQN)
		}
	}
	if len(got) == len(r.window(r.steps+1)) {
		r.steps++
	}
	require.Equal(t, r.window(r.steps), got)
}

// A zoner replaces all the zones of its group at each step.
type zoner struct{ steps uint32 }

func (z *zoner) group(step uint32) zoning.Group {
	g := zoning.Group{ID: zoning.GroupID{Originator: "zoner", Name: "g"}, Generation: step}
	for i := range 100 { // which take several pages
		g.Zones = append(g.Zones, zoning.Zone{Name: strconv.Itoa(i), Hosts: []zoning.Member{{NQN: fabrics.NQN(fmt.Sprintf("%080d", step))}}})
	}
	return g
}

func (z *zoner) step(ctx context.Context, c *nvmetcp.Client) error {
	err := c.AddZoneGroup(ctx, z.group(z.steps+1))
	if err == nil {
		z.steps++
	}
	return err
}

// check wants the zones that were last acknowledged, or those that were in flight.
func (z *zoner) check(t *testing.T, c *nvmetcp.Client) {
	if z.steps == 0 {
		require.NoError(t, z.step(t.Context(), c))
	}
	got, err := c.ZoneGroup(t.Context(), zoning.GroupID{Name: "g"})
	require.NoError(t, err)
	if got.Generation == z.steps+1 {
		z.steps++
	}
	require.Equal(t, z.group(z.steps), got)
}

func TestKillLosesNothingAcknowledged(t *testing.T) {
	path := filepath.Join(t.TempDir(), "cdc.db")
	random := rand.New(rand.NewPCG(3, 4))
	registrants := []*registrant{{nqn: "a"}, {nqn: "b"}, {nqn: "c"}}
	var zones zoner
	for kills := 0; ; kills++ {
		addr, kill := startCDC(t, path)
		dial := func(nqn fabrics.NQN) *nvmetcp.Client {
			c, err := nvmetcp.Dial(t.Context(), addr, nvmetcp.ClientConfig{Host: fabrics.HostFor(nqn), Role: fabrics.DDC, Timeout: time.Minute})
			require.NoError(t, err)
			t.Cleanup(func() { c.Close() })
			return c
		}
		ofZoner := dial("zoner")
		zones.check(t, ofZoner)
		steps := []func() error{func() error { return zones.step(t.Context(), ofZoner) }}
		for _, r := range registrants {
			c := dial(r.nqn)
			log, err := c.ReadLog(t.Context(), nvmetcp.LogOptions{})
			require.NoError(t, err)
			r.check(t, log.Entries)
			steps = append(steps, func() error { return r.step(t.Context(), c) })
		}
		if kills == manyKills {
			t.Logf("%d changes to records and %d to zones outlived %d kills", registrants[0].steps+registrants[1].steps+registrants[2].steps, zones.steps, kills)
			return
		}

		var wg sync.WaitGroup
		acknowledged := make(chan error, len(steps))
		for _, step := range steps {
			wg.Go(func() {
				err := step()
				for acknowledged <- err; err == nil; {
					err = step()
				}
			})
		}
		for range steps {
			assert.NoError(t, <-acknowledged)
		}
		time.Sleep(time.Duration(random.Int64N(int64(5 * time.Millisecond)))) // the random moment
		kill()
		wg.Wait()
	}
}
