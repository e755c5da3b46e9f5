package cdc_test

import (
	"context"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

type fakeTerm struct {
	over        atomic.Bool
	controllers atomic.Uint64
}

func (f *fakeTerm) Held() bool              { return !f.over.Load() }
func (f *fakeTerm) FirstGeneration() uint64 { return 1000 }
func (f *fakeTerm) NextController() uint64  { return f.controllers.Add(1) - 1 }

func TestTermSetsCountersAndFences(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	term, addr := new(fakeTerm), netip.MustParseAddrPort(l.Addr().String())
	term.controllers.Store(0xffee)
	c, err := cdc.Start(t.Context(), cdc.Config{
		Listeners: []net.Listener{l}, Term: term,
		AllowRegister: func(context.Context, nvmetcp.Peer, nvmetcp.Registration) error {
			term.over.Store(true)
			return nil
		},
	})
	require.NoError(t, err)
	defer c.Close()

	var clients []*nvmetcp.Client
	for _, want := range []uint16{0xffef, 1} {
		client, err := nvmetcp.Dial(t.Context(), addr, nvmetcp.ClientConfig{Host: fabrics.HostFor("nqn.2026-01.org.example:a"), Role: fabrics.DDC})
		require.NoError(t, err)
		defer client.Close()
		assert.Equal(t, want, client.Controller().ID)
		clients = append(clients, client)
	}
	log, err := clients[0].ReadLog(t.Context(), nvmetcp.LogOptions{})
	require.NoError(t, err)
	assert.InDelta(t, 1000, log.Generation, 5)

	entry := fabrics.Entry{NQN: "nqn.2026-01.org.example:vol", Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.1:4420")}
	assert.Error(t, clients[0].Register(t.Context(), nvmetcp.Registration{Entries: []fabrics.Entry{entry}}), "the term ended during the command")
	_, err = clients[1].ReadLog(t.Context(), nvmetcp.LogOptions{})
	assert.Error(t, err, "the term had ended before the command")
}
