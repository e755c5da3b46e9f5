package cdcmetrics_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/cdcmetrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func Example() {
	c, err := cdc.Start(context.Background(), cdc.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	prometheus.MustRegister(cdcmetrics.New(c))
}

// scrape returns each value by its name and the values of its labels.
func scrape(t *testing.T, r *prometheus.Registry) map[string]float64 {
	families, err := r.Gather()
	require.NoError(t, err)
	values := make(map[string]float64)
	for _, family := range families {
		assert.Equal(t, family.GetMetric()[0].GetCounter() != nil, strings.HasSuffix(family.GetName(), "_total"), family.GetName())
		for _, m := range family.GetMetric() {
			name := strings.TrimPrefix(family.GetName(), "nvmfkit_cdc_")
			for _, label := range m.GetLabel() {
				name += " " + label.GetValue()
			}
			if value := m.GetGauge().GetValue() + m.GetCounter().GetValue(); value != 0 {
				values[name] = value
			}
		}
	}
	return values
}

func TestCollector(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	c, err := cdc.Start(t.Context(), cdc.Config{Listeners: []net.Listener{l}, MaxRecordEntries: 2})
	require.NoError(t, err)
	defer c.Close()
	registry := prometheus.NewPedanticRegistry()
	require.NoError(t, registry.Register(cdcmetrics.New(c)))
	assert.Equal(t, map[string]float64{"ready": 1}, scrape(t, registry))

	var clients [2]*nvmetcp.Client
	for i := range clients {
		clients[i], err = nvmetcp.Dial(t.Context(), netip.MustParseAddrPort(l.Addr().String()), nvmetcp.ClientConfig{KeepAlive: -1})
		require.NoError(t, err)
		defer clients[i].Close()
	}
	for i := range 3 {
		entry := fabrics.Entry{NQN: fabrics.NQN(fmt.Sprint("vol", i)), Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.7:4420")}
		err := clients[0].Register(t.Context(), nvmetcp.Registration{Entries: []fabrics.Entry{entry}})
		require.Equal(t, i == 2, err != nil)
	}
	assert.Equal(t, map[string]float64{
		"ready": 1, "entries discovery": 2, "connections": 2, "connections_accepted_total": 2,
		"endpoints ddc connected": 1, "endpoints host connected": 1,
		"audit_events_total connect": 2, "audit_events_total registration": 2, "audit_events_total refusal": 1,
	}, scrape(t, registry))

	require.NoError(t, c.Close())
	assert.NotContains(t, scrape(t, registry), "ready")
}
