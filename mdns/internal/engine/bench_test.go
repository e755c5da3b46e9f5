package engine

import (
	"slices"
	"testing"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/medium"
)

// These benchmarks are for profiling. The figures that count are those of
// internal/bench, on real sockets.

func BenchmarkPublish1000(b *testing.B) {
	b.ReportAllocs()
	for b.Loop() {
		w := newWorld(1)
		a := w.addNode("a", nil)
		a.plug("eth0", "", 1500, "192.0.2.1/24")
		for i := range 1000 {
			a.publish(numbered(i))
		}
		w.run(5 * time.Second)
		if slices.ContainsFunc(a.services.items, func(s *Service) bool { return !s.Won() }) {
			b.Fatal("a service has not won its names")
		}
	}
}

func BenchmarkBrowse1000(b *testing.B) {
	w, a, other := pair(nil)
	for i := range 1000 {
		a.publish(numbered(i))
	}
	w.run(5 * time.Second)
	var answers []medium.Packet
	a.cfg.Send = func(p medium.Packet) {
		p.Data = slices.Clone(p.Data)
		answers = append(answers, p)
	}
	other.browse(testQuery)
	w.run(time.Second / 2)

	b.ReportAllocs()
	for b.Loop() {
		w := newWorld(1)
		n := w.addNode("b", nil)
		n.plug("eth0", "", 1500, "192.0.2.2/24")
		found := n.browse(testQuery)
		for _, p := range answers {
			w.transmit(nil, "", p)
		}
		if w.run(latency); len(found) != 1000 {
			b.Fatalf("found %d", len(found))
		}
	}
}
