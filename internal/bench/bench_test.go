//go:build interop && linux

package bench

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
)

var (
	rounds = flag.Int("rounds", 3, "how often each start-up and browse is measured; loads run three times as often")
	chart  = flag.String("chart", "../../docs/performance.svg", "where to draw the chart")
	window = flag.Int("window", 16, "how many queries wait for their answers at once")
	peers  = flag.Bool("peers", true, "measure the other implementations too")
)

var sizes = []int{1, 1000, 10_000}

// responders returns who takes part with so many services. Avahi and
// python-zeroconf would need minutes to publish 10,000.
func responders(services int) []string {
	switch {
	case !*peers:
		return []string{"nvmfkit"}
	case services > 1000:
		return []string{"nvmfkit", "hashicorp/mdns", "pion/mdns"}
	}
	return []string{"nvmfkit", "hashicorp/mdns", "pion/mdns", "Avahi", "python-zeroconf"}
}

// BenchmarkAnswers measures the CPU that a responder spends on a unicast answer.
func BenchmarkAnswers(b *testing.B) {
	t := compare(b, "CPU for a unicast SRV answer, µs", "echo", (*rig).answerCost)
	if *peers {
		require.NoError(b, os.WriteFile(*chart, t.chart("CPU for a unicast SRV answer, as a multiple of a bare UDP echo", "services"), 0o644))
	}
}

// BenchmarkForeignQueries measures the CPU for a query that is not the responder's to answer.
func BenchmarkForeignQueries(b *testing.B) {
	compare(b, "CPU for a query about another's name, µs", "receive", func(r *rig, p *lab.Process, _ int) float64 {
		return r.foreignCost(p)
	})
}

// compare measures a bare program and the responders in interleaved rounds, at each size.
func compare(b *testing.B, title, bare string, cost func(r *rig, p *lab.Process, services int) float64) *table {
	t := newTable(title, bare)
	for _, services := range sizes {
		type running struct {
			*rig
			name string
			p    *lab.Process
		}
		var all []running
		for _, name := range append([]string{bare}, responders(services)...) {
			r := newRig(b)
			p, _ := r.start(name, services)
			r.pin(os.Getpid(), 1)
			r.answers = name != bare
			all = append(all, running{r, name, p})
		}
		for range 3 * *rounds {
			for _, r := range all {
				t.add(r.name, fmt.Sprint(services), cost(r.rig, r.p, services))
			}
		}
		for _, r := range all {
			r.p.Kill()
		}
	}
	t.print()
	return t
}

const loadTime = 300 * time.Millisecond

func (r *rig) query(name string, class uint16) []byte {
	packet, err := (&dns.Msg{Question: []dns.Question{{Name: name + "." + serviceType + ".local.", Qtype: dns.TypeSRV, Qclass: class}}}).Pack()
	require.NoError(r.b, err)
	return packet
}

// answerCost asks for services in turn, with the QU bit and from a port other
// than 5353, which every responder answers by unicast.
func (r *rig) answerCost(p *lab.Process, services int) float64 {
	c := r.listen(false)
	defer c.Close()
	queries := make([][]byte, services)
	for i := range queries {
		queries[i] = r.query(instance(i*7919%services), dns.ClassINET|1<<15)
	}
	require.NoError(r.b, c.SetReadDeadline(time.Now().Add(10*time.Second)))
	buf, sent, answered := make([]byte, 9000), 0, 0
	cpu := cpuTime(p.Pid())
	for end := time.Now().Add(loadTime); answered < sent || sent == 0; answered++ {
		for ; sent-answered < *window && time.Now().Before(end); sent++ {
			// python-zeroconf drops a packet that repeats the last, so IDs differ.
			q := queries[sent%services]
			q[0], q[1] = byte(sent>>8), byte(sent)
			_, err := c.WriteToUDP(q, group)
			require.NoError(r.b, err)
		}
		n, err := c.Read(buf)
		require.NoError(r.b, err, p.Output())
		if answered == 0 && r.answers {
			var m dns.Msg
			_ = m.Unpack(buf[:n]) // python-zeroconf's NSEC is malformed, but follows the answers
			require.NotEmpty(r.b, m.Answer)
			require.IsType(r.b, &dns.SRV{}, m.Answer[0])
		}
	}
	return (cpuTime(p.Pid()) - cpu).Seconds() * 1e6 / float64(answered)
}

// foreignCost sends bursts of queries from port 5353 that nobody answers, and
// divides by those that the responder has read.
func (r *rig) foreignCost(p *lab.Process) float64 {
	c := r.listen(true)
	defer c.Close()
	queries := make([][]byte, 32)
	for i := range queries {
		queries[i] = r.query(fmt.Sprint("other-", i), dns.ClassINET)
	}
	read := func() float64 { return r.procSum(p, "net/snmp", `Udp: (\d+)`) }
	cpu, before := cpuTime(p.Pid()), read()
	for end := time.Now().Add(loadTime); time.Now().Before(end); time.Sleep(time.Millisecond) {
		for _, q := range queries {
			_, err := c.WriteToUDP(q, group)
			require.NoError(r.b, err)
		}
	}
	for last := before; last != read(); time.Sleep(20 * time.Millisecond) {
		last = read()
	}
	return (cpuTime(p.Pid()) - cpu).Seconds() * 1e6 / (read() - before)
}

// BenchmarkStartUp measures publishing, and then cold browses of what nvmfkit published.
func BenchmarkStartUp(b *testing.B) {
	publish, browse := newTable("Publishing", ""), newTable("Cold browse, all resolved", "")
	type run struct {
		responder string
		services  int
	}
	runs := []run{{"nvmfkit", 1000}, {"nvmfkit", 10_000}}
	if *peers {
		runs = append(runs, run{"Avahi", 1000}, run{"python-zeroconf", 1000})
	}
	for range *rounds {
		for _, run := range runs {
			r := newRig(b)
			p, s := r.start(run.responder, run.services)
			require.NotZero(b, s.announced, "%s did not announce everything", run.responder)
			row := fmt.Sprint(run.responder, ", ", run.services)
			publish.add(row, "announced, ms", s.announced.Seconds()*1e3)
			publish.add(row, "CPU, ms", s.cpu.Seconds()*1e3)
			publish.add(row, "packets", float64(s.packets))
			if run.responder == "nvmfkit" {
				publish.add(row, "heap a service, B", r.heapOf(p)/float64(run.services))
				for range 3 {
					r.coldBrowse(browse, "nvmfkit from "+row, "nvmfkit", p, run.services)
				}
			}
			p.Kill()
		}
	}
	publish.print()
	browse.print()
}

// BenchmarkBrowseAvahi has two browsers take turns at a cold browse of one Avahi.
func BenchmarkBrowseAvahi(b *testing.B) {
	const services = 1000
	t, r := newTable("Cold browse of Avahi, all resolved", ""), newRig(b)
	p, _ := r.start("Avahi", services)
	browsers := []string{"nvmfkit", "python-zeroconf"}
	for range 3 * *rounds {
		for _, browser := range browsers {
			r.coldBrowse(t, browser, browser, p, services)
		}
		slices.Reverse(browsers) // so that neither is always first
	}
	t.print()
}

// coldBrowse starts a browser, and adds to a row what it took to resolve every service.
func (r *rig) coldBrowse(t *table, row, browser string, responder *lab.Process, services int) {
	p := r.launch(r.driver, 1, browser+"-browse", services)
	tap := r.listen(true)
	require.NoError(r.b, tap.SetReadDeadline(time.Now().Add(10*time.Second)))
	began, cpu := time.Now(), cpuTime(responder.Pid())
	p.Signal(syscall.SIGUSR1)
	_, err := tap.Read(make([]byte, 9000)) // the link was silent, so this is the first query
	firstQuery := time.Since(began)
	require.NoError(r.b, errors.Join(err, tap.Close()))

	result := strings.Fields(p.Expect("^resolved "))
	t.add(row, "time, ms", r.number(result[1])*1e3)
	t.add(row, "after the first query, ms", (r.number(result[1])-firstQuery.Seconds())*1e3)
	t.add(row, "CPU, ms", r.number(result[2])*1e3)
	t.add(row, "responder's CPU, ms", (cpuTime(responder.Pid())-cpu).Seconds()*1e3)
	if browser == "nvmfkit" {
		t.add(row, "heap a service, B", r.heapOf(p)/float64(services))
	}
	p.Kill()

	// The next browse must find the responder idle, and free to multicast every record.
	for range 20 {
		cpu = cpuTime(responder.Pid())
		time.Sleep(1100 * time.Millisecond)
		if cpuTime(responder.Pid())-cpu < 50*time.Millisecond {
			return
		}
	}
	r.b.Fatal("the responder stays busy")
}

// BenchmarkIdle counts how often the threads of a responder with 1,000 services
// run in 20 s on a silent link.
func BenchmarkIdle(b *testing.B) {
	r := newRig(b)
	p, _ := r.start("nvmfkit", 1000)
	switches := func() float64 { return r.procSum(p, "task/*/status", `ctxt_switches:\s+(\d+)`) }
	before := switches()
	time.Sleep(20 * time.Second)
	b.ReportMetric(switches()-before, "wake-ups")
}
