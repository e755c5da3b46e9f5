// Package cdcmetrics gives Prometheus the counters and the health of a CDC. It is a
// module of its own, so that only those who use it depend on Prometheus's client.
//
// The names of the metrics begin with nvmfkit_cdc_. For several CDCs in one process,
// register each through [prometheus.WrapRegistererWith] and a label of its own.
package cdcmetrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("nvmfkit_cdc_"+name, help, labels, nil)
}

var (
	ready       = describe("ready", "1 if the CDC is healthy, and 0 if it is not.")
	entries     = describe("entries", "Entries in all records.", "log")
	endpoints   = describe("endpoints", "Hosts and DDCs in the inventory.", "role", "state")
	conns       = describe("connections", "Connections that are open.")
	pulls       = describe("pulls", "DDCs, or ports of them, that are being pulled or tried.")
	failing     = describe("configured_pulls_failing", "Pulls of the operator whose last try failed.")
	accepted    = describe("connections_accepted_total", "Connections that were taken on.")
	lost        = describe("connections_failed_total", "Connections that the CDC turned away or ended.", "reason")
	notices     = describe("change_events_total", "Change events that were sent to peers.")
	auditEvents = describe("audit_events_total", "Audit events.", "kind")
)

// New returns a collector that asks c at each scrape.
func New(c *cdc.CDC) prometheus.Collector { return collector{c} }

type collector struct{ cdc *cdc.CDC }

func (c collector) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, out) }

func (c collector) Collect(out chan<- prometheus.Metric) {
	gauge := func(d *prometheus.Desc, n int, labels ...string) {
		out <- prometheus.MustNewConstMetric(d, prometheus.GaugeValue, float64(n), labels...)
	}
	counter := func(d *prometheus.Desc, n uint64, labels ...string) {
		out <- prometheus.MustNewConstMetric(d, prometheus.CounterValue, float64(n), labels...)
	}
	s := c.cdc.Stats()
	gauge(ready, count(c.cdc.Health() == nil))
	gauge(entries, s.Entries, "discovery")
	gauge(entries, s.Hosts, "host")
	gauge(conns, s.Server.Conns)
	gauge(pulls, s.Pulls)
	counter(accepted, s.Server.Accepted)
	counter(lost, s.Server.Refused, "too_many")
	counter(lost, s.Server.Broken, "protocol_error")
	counter(lost, s.Server.TimedOut, "timeout")
	counter(notices, s.Server.Events)
	for kind, n := range map[cdc.AuditKind]uint64{
		cdc.AuditConnect: s.Audit.Connects, cdc.AuditDisconnect: s.Audit.Disconnects,
		cdc.AuditAuthentication: s.Audit.Authentications, cdc.AuditRegistration: s.Audit.Registrations,
		cdc.AuditRefusal: s.Audit.Refusals, cdc.AuditExpiry: s.Audit.Expiries, cdc.AuditZoneChange: s.Audit.ZoneChanges,
		cdc.AuditConfiguration: s.Audit.Configurations, cdc.AuditFailure: s.Audit.Failures,
	} {
		counter(auditEvents, n, kind.String())
	}

	var failed int
	for _, p := range c.cdc.ConfiguredPulls() {
		failed += count(p.Err != nil)
	}
	gauge(failing, failed)

	var known [2][2]int
	for _, e := range c.cdc.Inventory() {
		known[count(e.Role != fabrics.NoRole)][count(e.Connected)]++
	}
	for i, role := range []string{"host", "ddc"} {
		for j, state := range []string{"disconnected", "connected"} {
			gauge(endpoints, known[i][j], role, state)
		}
	}
}

func count(b bool) int {
	if b {
		return 1
	}
	return 0
}
