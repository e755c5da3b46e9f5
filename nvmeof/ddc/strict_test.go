package ddc_test

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// A strictCDC refuses a whole de-registration if it lacks one of the entries.
type strictCDC struct {
	nqn    fabrics.NQN                              // by default it has no unique one
	room   int                                      // for the DDC's entries, if not zero
	lacks  error                                    // the refusal, by default ErrInvalid
	others []fabrics.Entry                          // from other DDCs
	hidden bool                                     // it shows the DDC an empty log
	before func(nvmetcp.Peer, nvmetcp.Registration) // is called for each command
	after  func(nvmetcp.Peer)                       // and this before its answer

	commands atomic.Int32

	mu     sync.Mutex
	held   []fabrics.Entry
	server *nvmetcp.Server
}

// serveStrict runs c at some addresses.
func (f *fabric) serveStrict(c *strictCDC, addrs ...string) *strictCDC {
	var err error
	c.server, err = nvmetcp.NewServer(nvmetcp.ServerConfig{
		NQN: cmp.Or(c.nqn, fabrics.DiscoveryNQN), Role: fabrics.CDC, Register: c.register, MaxEntries: 1 << 17,
		Filter: func(p nvmetcp.Peer, _ nvmetcp.LogOptions) func(fabrics.Entry) bool {
			return func(fabrics.Entry) bool { return !c.hidden || p.Host.NQN == prefix+"host" }
		},
	})
	require.NoError(f, err)
	f.Cleanup(func() { c.server.Close() })
	require.NoError(f, c.server.SetEntries(c.others))
	for _, addr := range addrs {
		go c.server.Serve(f.net.Listen(addr + ":8009")[0]) //nolint:errcheck // it ends at Close
	}
	return c
}

func (c *strictCDC) register(_ context.Context, p nvmetcp.Peer, r nvmetcp.Registration) error {
	c.commands.Add(1)
	if c.before != nil {
		c.before(p, r)
	}
	if c.after != nil {
		defer c.after(p)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	next, _ := r.Apply(c.held)
	switch {
	case c.room > 0 && len(next) > c.room:
		return nvmetcp.ErrNoResources
	case r.Task == nvmetcp.Deregister && len(c.held)-len(next) < len(r.Entries):
		return cmp.Or(c.lacks, fabrics.ErrInvalid)
	}
	c.held = next
	return c.server.SetEntries(slices.Concat(c.held, c.others))
}
