//go:build interop && linux

package bench

import (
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

// BenchmarkQueries measures the CPU that a responder spends on one query.
func BenchmarkQueries(b *testing.B) {
	answers := newTable("CPU for a unicast SRV answer, µs", "echo")
	foreign := newTable("CPU for a query about another's name, µs", "receive")
	for _, services := range sizes {
		type running struct {
			*rig
			name string
			p    *lab.Process
		}
		var all []running
		for _, name := range append([]string{"echo", "receive"}, responders(services)...) {
			r := newRig(b)
			p, _ := r.start(name, services)
			r.pin(os.Getpid(), 1)
			r.answers = name != "echo"
			all = append(all, running{r, name, p})
		}
		for range 3 * *rounds {
			for _, r := range all {
				if r.name != "receive" {
					answers.add(r.name, fmt.Sprint(services), r.answerCost(r.p, services))
				}
				if r.name != "echo" {
					foreign.add(r.name, fmt.Sprint(services), r.foreignCost(r.p))
				}
			}
		}
		for _, r := range all {
			r.p.Kill()
		}
	}
	answers.print()
	foreign.print()
	if *peers {
		require.NoError(b, os.WriteFile(*chart, answers.chart("CPU for a unicast SRV answer, as a multiple of a bare UDP echo", "services"), 0o644))
	}
}

const (
	loadTime = 300 * time.Millisecond
	window   = 16 // queries that are under way at once
)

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
		for ; sent-answered < window && time.Now().Before(end); sent++ {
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
	queries := make([][]byte, 2*window)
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

// BenchmarkStartUp measures publishing, and then cold browses of what was published.
func BenchmarkStartUp(b *testing.B) {
	publish, browse := newTable("Publishing", ""), newTable("Cold browse, all resolved", "")
	type run struct {
		responder string
		services  int
		browsers  []string
	}
	runs := []run{{"nvmfkit", 1000, []string{"nvmfkit"}}, {"nvmfkit", 10_000, []string{"nvmfkit"}}}
	if *peers {
		runs = append(runs, run{"Avahi", 1000, []string{"nvmfkit", "python-zeroconf"}}, run{"python-zeroconf", 1000, nil})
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
			}
			for range 3 {
				for _, browser := range run.browsers {
					r.coldBrowse(browse, browser, run.responder, run.services)
				}
				slices.Reverse(run.browsers) // so that neither is always first
			}
			p.Kill()
		}
	}
	publish.print()
	browse.print()
}

func (r *rig) coldBrowse(t *table, browser, responder string, services int) {
	p := r.launch(r.driver, 1, browser+"-browse", services)
	p.Signal(syscall.SIGUSR1)
	result := strings.Fields(p.Expect("^resolved "))
	row := fmt.Sprint(browser, " from ", responder, ", ", services)
	t.add(row, "time, ms", r.number(result[1])*1e3)
	t.add(row, "CPU, ms", r.number(result[2])*1e3)
	if browser == "nvmfkit" {
		t.add(row, "heap a service, B", r.heapOf(p)/float64(services))
	}
	p.Kill()
	time.Sleep(2 * time.Second) // until every record may be multicast again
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
