package cdc_test

import (
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// byOwner shows the host "a-host" what "a" registered, and so on.
func byOwner(p nvmetcp.Peer) func(cdc.Listing) bool {
	return func(l cdc.Listing) bool { return l.Owner+"-host" == p.Host.NQN }
}

func (f *fabric) generation(c *nvmetcp.Client) uint64 {
	f.Helper()
	synctest.Wait()
	log, err := c.ReadLog(f.Context(), nvmetcp.LogOptions{})
	require.NoError(f, err)
	return log.Generation
}

func TestFilterByOwner(t *testing.T) {
	simulate(t, func(f *fabric) {
		store := newStore()
		c := f.start(cdc.Config{Filter: byOwner, Store: store})
		f.register("a", "a1", "shared")
		f.register("b", "shared", "b1")
		for range 2 {
			views := f.log("a-host") + ", " + f.log("b-host") + ", " + f.log("c-host") + ", " + f.log("b")
			assert.Equal(f, "a1 shared, shared b1, , shared b1", strings.ReplaceAll(views, "(NCC)", ""))
			require.NoError(f, c.Close())
			c = f.start(cdc.Config{Filter: byOwner, Store: store})
		}
	})
}

func TestEntriesWithOneKeyKeepTheirOwners(t *testing.T) {
	simulate(t, func(f *fabric) {
		f.start(cdc.Config{Filter: func(p nvmetcp.Peer) func(cdc.Listing) bool {
			if p.Host.NQN == prefix+"admin" {
				return nil
			}
			return byOwner(p)
		}})
		f.register("a", "vol").Close()
		other := volumes("vol")
		other[0].Label = "other"
		for _, name := range []fabrics.NQN{"b", "c"} {
			require.NoError(f, f.connect(name).Register(f.Context(), nvmetcp.Registration{Entries: other}))
		}
		assert.Equal(f, "vol(NCC) vol", f.log("admin"), "those of b and c are alike")
		assert.Equal(f, "vol(NCC)", f.log("a-host"))
		assert.Equal(f, "vol", f.log("c-host"))
	})
}

func TestANewOwnerIsAChangeOnlyWithAFilter(t *testing.T) {
	for _, filter := range []func(nvmetcp.Peer) func(cdc.Listing) bool{nil, byOwner} {
		simulate(t, func(f *fabric) {
			c := f.start(cdc.Config{Filter: filter})
			a, host := f.register("a", "shared"), f.connect("b-host")
			before := f.generation(host)
			require.NoError(f, f.registerHost(a, "a"))
			assert.Equal(f, before, f.generation(host), "the other log changed")

			events := c.Stats().Server.Events
			f.register("b", "shared")
			assert.Equal(f, filter != nil, f.generation(host) > before)
			assert.Equal(f, filter != nil, c.Stats().Server.Events > events)
			assert.Equal(f, "shared", f.log("b-host"))
		})
	}
}

func TestFilterSeesTheGenerationBeingRead(t *testing.T) {
	simulate(t, func(f *fabric) {
		meanwhile, seen := make(chan func(), 1), make(chan string, 99)
		f.start(cdc.Config{Filter: func(p nvmetcp.Peer) func(cdc.Listing) bool {
			if p.Host.NQN != prefix+"host" {
				return nil
			}
			if len(meanwhile) > 0 {
				(<-meanwhile)()
			}
			return func(l cdc.Listing) bool {
				seen <- label(l.Entry.NQN, false) + " of " + label(l.Owner, false)
				return true
			}
		}})
		a, b := f.connect("a"), f.register("b", "moved")
		host := f.connect("host")
		meanwhile <- func() {
			assert.NoError(f, f.send(a, nvmetcp.Register, "new", "moved"))
			assert.NoError(f, f.send(b, nvmetcp.Deregister, "moved"))
		}
		f.generation(host)
		assert.Equal(f, "moved of b", <-seen)
		for synctest.Wait(); len(seen) > 0; { // asked to learn whether the host must be told
			<-seen
		}
		assert.Equal(f, "new moved", f.log("host"))
		assert.Equal(f, []string{"new of a", "moved of a"}, []string{<-seen, <-seen})
	})
}

func TestHostFilterByOwner(t *testing.T) {
	simulate(t, func(f *fabric) {
		f.start(cdc.Config{HostFilter: func(p nvmetcp.Peer) func(cdc.HostListing) bool {
			return func(l cdc.HostListing) bool { return l.Owner+"-admin" == p.Host.NQN }
		}})
		a, err := nvmetcp.Dial(f.Context(), cdcAddr, nvmetcp.ClientConfig{
			Host: fabrics.HostFor(prefix + "a"), Role: fabrics.DDC, DialContext: f.net.Dialer("192.0.2.7"),
		})
		require.NoError(f, err)
		defer a.Close()
		require.NoError(f, f.registerHost(a, "h1"))
		require.NoError(f, f.registerHost(f.connect("h2"), "h2"))
		for _, reader := range []fabrics.NQN{"a-admin", "a", "h1"} {
			assert.Equal(f, "h1@192.0.2.7", f.hostLog(reader), reader)
		}
		assert.Equal(f, "h2@192.0.2.9", f.hostLog("h2-admin"))
		assert.Empty(f, f.hostLog("h1-admin"))
	})
}
