package nvmeof_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/testnet"
)

var (
	theDDC = nvmeof.Controller{Instance: "ddc", Port: 8009}
	theCDC = nvmeof.Controller{Instance: "cdc", Port: 8009, Role: fabrics.CDC, NQN: uniqueNQN}
)

type node interface {
	dnssd.Browser
	dnssd.Publisher
}

// on returns the node at an address on a link, or for "" its client of DNS.
func on(n *testnet.Network, link, addr string) node {
	if link == "" {
		return n.At(addr).DNS()
	}
	return n.At(link + "=" + addr)
}

// advertise advertises c on the nodes, as well as on what cfg names.
func advertise(t *testing.T, c nvmeof.Controller, cfg nvmeof.AdvertiseConfig, nodes ...node) *nvmeof.Advertisement {
	t.Helper()
	for _, n := range nodes {
		cfg.Publishers, cfg.Browsers = append(cfg.Publishers, n), append(cfg.Browsers, n)
	}
	a, err := nvmeof.Advertise(t.Context(), c, cfg)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, a.Close()) })
	return a
}

// pass lets simulated time go by and everything settle.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// record follows a's peers, and returns a function that takes what came so far.
func record(t *testing.T, a *nvmeof.Advertisement) (take func() []string) {
	var mu sync.Mutex
	var lines []string
	go func() {
		for ev, err := range a.Watch(t.Context()) {
			line := fmt.Sprintf("%v %v %s@%s", ev.Kind, ev.Controller.Role, ev.Controller.Instance, ev.Link)
			if err != nil {
				line = err.Error()
			}
			mu.Lock()
			lines = append(lines, line)
			mu.Unlock()
		}
	}()
	return func() (taken []string) {
		synctest.Wait()
		mu.Lock()
		defer mu.Unlock()
		taken, lines = lines, nil
		return taken
	}
}

func TestDDCWithoutRegistrationIgnoresCDCs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := testnet.New()
		c := theDDC
		c.Pull = true // only a Registration asks for a pull
		d := advertise(t, c, nvmeof.AdvertiseConfig{}, n.At("a=192.0.2.1"))
		assert.Equal(t, []string{"ddc"}, n.Listed("a"))

		advertise(t, theCDC, nvmeof.AdvertiseConfig{}, n.At("a=192.0.2.2"))
		assert.Empty(t, record(t, d)())
		assert.Equal(t, []string{"cdc", "ddc"}, n.Listed("a"))
		assert.Equal(t, []string{"cdc"}, n.Under("_cdc", "a"))
		assert.Empty(t, n.Under("_ddcpull", "a"))
	})
}

func TestDDCLooksBeforeItAdvertises(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := testnet.New()
		d := advertise(t, theDDC, nvmeof.AdvertiseConfig{Registration: nvmeof.Push}, n.At("a=192.0.2.1"))
		start := time.Now()
		pass(1249 * time.Millisecond)
		assert.Empty(t, n.Listed("a"))
		_, err := d.Wait(t.Context())
		require.NoError(t, err)
		assert.Equal(t, 1250*time.Millisecond, time.Since(start))
		assert.Equal(t, []string{"ddc"}, n.Listed("a"))
	})
}

func TestDDCStopsAdvertisingPerLink(t *testing.T) {
	for reg, pulls := range map[nvmeof.RegistrationMode][]string{nvmeof.Push: nil, nvmeof.Pull: {"ddc"}} {
		synctest.Test(t, func(t *testing.T) {
			n := testnet.New()
			d := advertise(t, theDDC, nvmeof.AdvertiseConfig{Registration: reg}, n.At("a=192.0.2.1", "b=198.51.100.1"))
			take := record(t, d)
			check := func(onA ...string) {
				t.Helper()
				assert.Equal(t, onA, n.Listed("a"))
				assert.Equal(t, []string{"ddc"}, n.Listed("b"))
				assert.Equal(t, pulls, n.Under("_ddcpull", "a"))
				assert.Equal(t, pulls, n.Under("_ddcpull", "b"))
			}
			assert.Equal(t, pulls, n.Under("_ddcpull", "a"), "during the first look")
			pass(2 * time.Second)
			check("ddc")

			first := advertise(t, theCDC, nvmeof.AdvertiseConfig{}, n.At("a=192.0.2.2"))
			assert.Equal(t, []string{"added cdc cdc@a"}, take())
			assert.Equal(t, []string{"a"}, d.Yielded())
			check("cdc")

			second := advertise(t, theCDC, nvmeof.AdvertiseConfig{}, n.At("a=192.0.2.3"))
			assert.Equal(t, []string{"added cdc cdc (2)@a"}, take())
			require.NoError(t, first.Close())
			assert.Equal(t, []string{"removed cdc cdc@a"}, take())
			check("cdc (2)")

			require.NoError(t, second.Close())
			assert.Equal(t, []string{"removed cdc cdc (2)@a"}, take())
			assert.Empty(t, d.Yielded())
			check("ddc")
		})
	}
}

func TestDDCStaysListed(t *testing.T) {
	for name, tt := range map[string]struct {
		cfg   nvmeof.AdvertiseConfig
		link  string
		peers []string
	}{
		"when told to":           {nvmeof.AdvertiseConfig{StayListed: true}, "a", []string{"added cdc cdc@a"}},
		"for a CDC in DNS":       {nvmeof.AdvertiseConfig{}, "", []string{"added cdc cdc@"}},
		"for a hook that panics": {nvmeof.AdvertiseConfig{Accept: func(nvmeof.Event) bool { panic("accept") }}, "a", nil},
		"for a refused CDC":      {nvmeof.AdvertiseConfig{Accept: func(nvmeof.Event) bool { return false }}, "a", nil},
		"for a CDC outside it":   {nvmeof.AdvertiseConfig{Links: []string{"a"}}, "b", nil},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				n := testnet.New()
				advertise(t, theCDC, nvmeof.AdvertiseConfig{}, on(n, tt.link, "192.0.2.2"))
				tt.cfg.Registration = nvmeof.Push
				d := advertise(t, theDDC, tt.cfg, n.At("a=192.0.2.1", "b=198.51.100.1"), n.At("192.0.2.1").DNS())
				pass(2 * time.Second)
				assert.Equal(t, tt.peers, record(t, d)())
				assert.Empty(t, d.Yielded())
				assert.Contains(t, n.Listed("a"), "ddc")
				assert.Contains(t, n.Listed(""), "ddc")
			})
		})
	}
}

func TestDDCStopsAdvertisingInMulticastOnly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := testnet.New()
		advertise(t, theCDC, nvmeof.AdvertiseConfig{}, n.At("a=192.0.2.2"))
		advertise(t, theDDC, nvmeof.AdvertiseConfig{Registration: nvmeof.Push}, n.At("a=192.0.2.1"), n.At("192.0.2.1").DNS())
		pass(2 * time.Second)
		assert.Equal(t, []string{"cdc"}, n.Listed("a"))
		assert.Equal(t, []string{"ddc"}, n.Listed(""))
	})
}

func TestCDCReportsPulls(t *testing.T) {
	for _, tt := range []struct {
		ddcOff, cdcOff bool
		want           []string
	}{{want: []string{"added ddc ddc@a"}}, {ddcOff: true}, {cdcOff: true}} {
		synctest.Test(t, func(t *testing.T) {
			n := testnet.New()
			c := advertise(t, theCDC, nvmeof.AdvertiseConfig{NoPullSubtype: tt.cdcOff}, n.At("a=192.0.2.2"))
			advertise(t, nvmeof.Controller{Instance: "pusher", Port: 1}, nvmeof.AdvertiseConfig{Registration: nvmeof.Push}, n.At("a=192.0.2.3"))
			advertise(t, theDDC, nvmeof.AdvertiseConfig{Registration: nvmeof.Pull, NoPullSubtype: tt.ddcOff}, n.At("a=192.0.2.1"))
			pass(time.Minute)
			assert.Equal(t, tt.want, record(t, c)())
		})
	}
}

func TestCDCReportsOtherCDCsButNotItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := testnet.New()
		c := advertise(t, theCDC, nvmeof.AdvertiseConfig{}, n.At("a=192.0.2.1", "b=198.51.100.1"), n.At("192.0.2.1").DNS())
		take := record(t, c)
		pass(time.Minute)
		assert.Empty(t, take())

		renamed := theCDC
		renamed.Instance = "new name"
		require.NoError(t, c.Update(t.Context(), renamed))
		pass(time.Minute)
		assert.Empty(t, take())

		other := theCDC
		other.NQN = ""
		advertise(t, other, nvmeof.AdvertiseConfig{}, n.At("b=198.51.100.2"))
		assert.Equal(t, []string{"added cdc cdc@b"}, take())

		// A clone of the machine has the same name, NQN and port.
		clone := advertise(t, renamed, nvmeof.AdvertiseConfig{}, n.At("a=192.0.2.3"))
		pass(3 * time.Second)
		assert.Equal(t, []string{"added cdc new name (2)@a"}, take())
		assert.Equal(t, []string{"added cdc new name@a"}, record(t, clone)())
		won, err := clone.Wait(t.Context())
		require.NoError(t, err)
		assert.Equal(t, "new name (2)", won.Instance)
	})
}

// A flaky publisher refuses updates while it is down.
type flaky struct {
	dnssd.Publisher
	dnssd.Publication
	down atomic.Bool
}

var errDown = errors.New("server down")

func (f *flaky) Publish(ctx context.Context, s dnssd.Service) (_ dnssd.Publication, err error) {
	if f.down.Load() {
		return nil, errDown
	}
	f.Publication, err = f.Publisher.Publish(ctx, s)
	return f, err
}

func (f *flaky) Update(ctx context.Context, s dnssd.Service) error {
	if f.down.Load() {
		return errDown
	}
	return f.Publication.Update(ctx, s)
}

func TestFailingPublisherHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := testnet.New()
		server := &flaky{Publisher: n.At("192.0.2.1").DNS()}
		d := advertise(t, theDDC, nvmeof.AdvertiseConfig{Registration: nvmeof.Push, Publishers: []dnssd.Publisher{server}}, n.At("a=192.0.2.1"))
		take := record(t, d)
		server.down.Store(true)
		ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
		defer cancel()
		_, err := d.Wait(ctx)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.ErrorIs(t, err, errDown)
		assert.Equal(t, []string{errDown.Error()}, take())
		assert.Equal(t, []string{"ddc"}, n.Listed("a"))

		server.down.Store(false)
		pass(time.Second)
		assert.Equal(t, []string{"ddc"}, n.Listed(""))
		_, err = d.Wait(t.Context())
		assert.NoError(t, err)
	})
}

func TestAdvertiseRefuses(t *testing.T) {
	n := testnet.New()
	down := &flaky{}
	down.down.Store(true)
	cfg := nvmeof.AdvertiseConfig{Publishers: []dnssd.Publisher{n.At("a=192.0.2.1"), down}}
	_, err := nvmeof.Advertise(t.Context(), theDDC, cfg)
	assert.ErrorIs(t, err, errDown)
	assert.Empty(t, n.Listed("a"), "what was published is withdrawn")

	_, err = nvmeof.Advertise(t.Context(), nvmeof.Controller{Instance: "a"}, cfg)
	assert.ErrorIs(t, err, fabrics.ErrInvalid)
	_, err = nvmeof.Advertise(t.Context(), theCDC, nvmeof.AdvertiseConfig{Registration: nvmeof.Push})
	assert.ErrorContains(t, err, "only a DDC registers")
	for _, cfg := range []nvmeof.AdvertiseConfig{{Publishers: []dnssd.Publisher{nil}}, {Browsers: []dnssd.Browser{nil}}, {LookTime: -1}} {
		_, err = nvmeof.Advertise(t.Context(), theCDC, cfg)
		assert.ErrorIs(t, err, fabrics.ErrInvalid)
	}
}

func TestUpdateAndClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := testnet.New()
		d := advertise(t, theDDC, nvmeof.AdvertiseConfig{}, n.At("a=192.0.2.1"))
		take := record(t, d)
		assert.ErrorIs(t, d.Update(t.Context(), theCDC), fabrics.ErrInvalid)
		assert.ErrorIs(t, d.Update(t.Context(), nvmeof.Controller{Instance: "b"}), fabrics.ErrInvalid)
		assert.Equal(t, []string{"ddc"}, n.Listed("a"))
		require.NoError(t, d.Update(t.Context(), nvmeof.Controller{Instance: "b", Port: 1}))
		assert.Equal(t, []string{"b"}, n.Listed("a"))

		require.NoError(t, d.Close())
		assert.Empty(t, n.Listed("a"))
		assert.Equal(t, []string{net.ErrClosed.Error()}, take())
		assert.ErrorIs(t, d.Update(t.Context(), theDDC), net.ErrClosed)
		_, err := d.Wait(t.Context())
		assert.ErrorIs(t, err, net.ErrClosed)
	})
}

func TestRegistrationText(t *testing.T) {
	for text, want := range map[string]nvmeof.RegistrationMode{"none": nvmeof.NoRegistration, "push": nvmeof.Push, "pull": nvmeof.Pull} {
		var r nvmeof.RegistrationMode
		require.NoError(t, r.UnmarshalText([]byte(text)))
		assert.Equal(t, want, r)
		assert.Equal(t, text, r.String())
	}
	assert.ErrorContains(t, new(nvmeof.RegistrationMode).UnmarshalText([]byte("shove")), "none, push or pull")
}
