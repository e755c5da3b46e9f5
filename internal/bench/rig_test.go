//go:build interop && linux

package bench

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/internal/interop/peer"
)

// A rig is two hosts on a veth pair, with IPv4 alone. The program under test has
// the first core, and the one that drives it the second.
type rig struct {
	b                 *testing.B
	responder, driver *lab.Host
	answers           bool // the responder speaks DNS, and does not just echo
}

func newRig(b *testing.B) *rig {
	r := &rig{b: b, responder: lab.NewHost(b, "responder"), driver: lab.NewHost(b, "driver")}
	lab.Wire(r.responder.Link("eth0", responderAddr+"/24"), r.driver.Link("eth0", driverAddr+"/24"))
	for _, h := range []*lab.Host{r.responder, r.driver} {
		h.Sh("echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6; ip route add 224.0.0.0/4 dev eth0")
	}
	return r
}

// pin confines every thread of a process to one core.
func (r *rig) pin(pid, core int) {
	r.driver.Run("taskset", "--all-tasks", "--pid", "--cpu-list", strconv.Itoa(core), strconv.Itoa(pid))
}

// launch readies a program, which then starts on SIGUSR1. Go sees one core.
func (r *rig) launch(h *lab.Host, core int, name string, services int) (p *lab.Process) {
	r.b.Setenv("GOMAXPROCS", "1")
	switch count := strconv.Itoa(services); name {
	case "python-zeroconf":
		p = h.Start("/usr/bin/python3", "zeroconf_peer.py", "publish", responderAddr, count)
	case "python-zeroconf-browse":
		p = h.Start("/usr/bin/python3", "zeroconf_peer.py", "browse", driverAddr, count)
	default:
		p = h.Go(name, count)
	}
	p.Expect("^ready$")
	r.pin(p.Pid(), core)
	return p
}

// A startUp is what it took to publish.
type startUp struct {
	announced time.Duration // until each service had been announced once
	cpu       time.Duration // until the responder fell silent
	packets   int
}

// start starts a responder and waits until it has fallen silent. Avahi cannot be
// readied first, so its time runs from its first packet, and its rate limit is off.
func (r *rig) start(name string, services int) (p *lab.Process, s startUp) {
	tap := r.listen(true)
	defer tap.Close()
	type packet struct {
		at   time.Time
		data []byte
	}
	packets := make(chan packet, 1<<16)
	go func() {
		buf := make([]byte, 9000)
		for {
			n, err := tap.Read(buf)
			if err != nil {
				return
			}
			packets <- packet{time.Now(), append([]byte(nil), buf[:n]...)}
		}
	}()

	var began time.Time
	var cpu time.Duration
	if name == "Avahi" {
		cfg := peer.AvahiConfig{HostName: "box", NoIPv6: true}
		for i := range services {
			cfg.Services = append(cfg.Services, peer.Service{Instance: instance(i), Type: serviceType, Port: 8009, TXT: []string{"p=tcp", "nqn=" + nqn(i)}})
		}
		p = peer.StartAvahi(r.b, r.responder, cfg).Process
		r.pin(p.Pid(), 0)
	} else {
		p = r.launch(r.responder, 0, name, services)
		began, cpu = time.Now(), cpuTime(p.Pid())
		p.Signal(syscall.SIGUSR1)
	}

	// No responder pauses for longer between its announcements.
	silence := map[string]time.Duration{"Avahi": 2600, "nvmfkit": 2200, "python-zeroconf": 1500}[name]*time.Millisecond + 200*time.Millisecond
	var heard []packet
	for silent := false; !silent; {
		select {
		case pkt := <-packets:
			heard = append(heard, pkt)
		case <-time.After(silence):
			silent = true
		}
	}
	s.cpu, s.packets = cpuTime(p.Pid())-cpu, len(heard)
	announced := make(map[string]bool)
	for _, pkt := range heard {
		var m dns.Msg
		if began.IsZero() {
			began = pkt.at
		}
		_ = m.Unpack(pkt.data) // python-zeroconf's NSEC is malformed, but follows the answers
		for _, rr := range m.Answer {
			if h := rr.Header(); m.Response && h.Rrtype == dns.TypeSRV && !announced[h.Name] {
				if announced[h.Name] = true; len(announced) == services {
					s.announced = pkt.at.Sub(began)
				}
			}
		}
	}
	return p, s
}

// listen opens a socket of the driver, on the group or on a port of its own.
func (r *rig) listen(multicast bool) (c *net.UDPConn) {
	var err error
	r.driver.Do(func() {
		if multicast {
			c, err = net.ListenMulticastUDP("udp4", nil, group)
		} else {
			c, err = net.ListenUDP("udp4", nil)
		}
		if err == nil {
			raw, _ := c.SyscallConn()
			err = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20) })
		}
	})
	require.NoError(r.b, err)
	return c
}

// cpuTime reads the clock that clock_getcpuclockid(3) gives for a process.
func cpuTime(pid int) time.Duration {
	var ts unix.Timespec
	if err := unix.ClockGettime(int32(^pid<<3|2), &ts); err != nil {
		panic(err)
	}
	return time.Duration(ts.Nano())
}

// procSum adds up the numbers that pattern's group finds in files under /proc/PID.
func (r *rig) procSum(p *lab.Process, glob, pattern string) (sum float64) {
	paths, _ := filepath.Glob(fmt.Sprintf("/proc/%d/%s", p.Pid(), glob))
	require.NotEmpty(r.b, paths)
	for _, path := range paths {
		text, err := os.ReadFile(path)
		require.NoError(r.b, err)
		for _, m := range regexp.MustCompile(pattern).FindAllSubmatch(text, -1) {
			sum += r.number(string(m[1]))
		}
	}
	return sum
}

func (r *rig) number(s string) float64 {
	n, err := strconv.ParseFloat(s, 64)
	require.NoError(r.b, err)
	return n
}

// heapOf asks one of our programs for the growth of its heap.
func (r *rig) heapOf(p *lab.Process) float64 {
	p.Signal(syscall.SIGUSR2)
	return r.number(strings.Fields(p.Expect("^heap "))[1])
}
