package reconcile_test

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc/internal/reconcile"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/endpoint"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/machine"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

var update = flag.Bool("update", false, "rewrite the indented lines of the transcripts")

// TestTranscripts runs the scenarios in testdata. A line that is not indented is an event;
// see [scene.apply]. The indented lines after it are the commands and changes of status
// that follow. The DDC is "us" at 192.0.2.7, and has a CDC on link a, link b or both.
//
// An entry is written as a subsystem, then ":8" if it is at 192.0.2.8, then "@b" if it is
// offered on link b alone, then "=h,i" if it needs a zone with those hosts.
func TestTranscripts(t *testing.T) {
	files, err := filepath.Glob("testdata/*.txt")
	require.NoError(t, err)
	require.NotEmpty(t, files)
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			want, err := os.ReadFile(file)
			require.NoError(t, err)
			s := newScene(t)
			for line := range strings.Lines(string(want)) {
				if strings.HasPrefix(line, "  ") {
					continue
				}
				s.out.WriteString(line)
				if words := strings.Fields(line); len(words) > 0 && words[0] != "#" {
					s.apply(words[0], words[1:])
					s.step()
				}
			}
			if *update {
				require.NoError(t, os.WriteFile(file, []byte(s.out.String()), 0o644))
			} else {
				assert.Equal(t, string(want), s.out.String())
			}
		})
	}
}

var (
	start = time.Unix(1e9, 0)
	ours  = netip.MustParseAddr("192.0.2.7")
)

type scene struct {
	t     *testing.T
	state reconcile.State
	now   time.Time
	cdcs  []*cdc
	out   strings.Builder
}

type cdc struct {
	*reconcile.Record
	link, status string
	up, busy     bool
	wake         time.Time
}

func newScene(t *testing.T) *scene {
	addrs := []netip.Prefix{netip.PrefixFrom(ours, 24)}
	links := []netmon.Link{{Name: "a", Up: true, Addrs: addrs}, {Name: "b", Up: true, Addrs: []netip.Prefix{netip.MustParsePrefix("198.51.100.7/24")}}}
	return &scene{t: t, now: start, state: reconcile.State{Name: "us", Generation: 1, Machine: new(machine.State).Next(links, start)}}
}

func offer(text string) (o reconcile.Offer) {
	text, hosts, _ := strings.Cut(text, "=")
	for host := range strings.FieldsFuncSeq(hosts, func(r rune) bool { return r == ',' }) {
		o.Hosts = append(o.Hosts, fabrics.NQN(host))
	}
	text, link, _ := strings.Cut(text, "@")
	name, host, _ := strings.Cut(text, ":")
	o.Entry = fabrics.Entry{NQN: fabrics.NQN(name), Transport: fabrics.TCP, Addr: netip.AddrPortFrom(ours, 4420)}
	if host != "" {
		o.Entry.Addr = netip.MustParseAddrPort("192.0.2." + host + ":4420")
	}
	if link != "" {
		o.Links = strings.Split(link, ",")
	}
	return o
}

func entries(words []string) (all []fabrics.Entry) {
	for _, w := range words {
		all = append(all, offer(w).Entry)
	}
	return all
}

func (s *scene) apply(verb string, args []string) {
	switch verb {
	case "pull":
		s.state.Pull = true
	case "export":
		for _, o := range args {
			s.state.SetOffers(endpoint.KeyOf(offer(o).Entry), []reconcile.Offer{offer(o)})
		}
		s.state.Generation++
	case "export-many":
		n, _ := strconv.Atoi(args[0])
		for i := range n {
			s.apply("export", []string{fmt.Sprint("v", i)})
		}
	case "unexport":
		for _, e := range entries(args) {
			s.state.SetOffers(endpoint.KeyOf(e), nil)
		}
		s.state.Generation++
	case "withdraw", "restore":
		s.state.SetWithdrawn(s.now, verb == "withdraw")
	case "withdrawal":
		over, err := s.state.Withdrawal(s.now, errors.New("it is still at work"))
		fmt.Fprintf(&s.out, "  over: %v, error: %v\n", over, err)
	case "wait":
		d, err := time.ParseDuration(args[0])
		require.NoError(s.t, err)
		for end := s.now.Add(d); s.now.Before(end); s.step() {
			s.now = end
			for _, c := range s.cdcs {
				if c.up && !c.wake.IsZero() && c.wake.Before(s.now) {
					s.now = c.wake
				}
			}
		}
	default:
		s.applyAt(verb, args[0], args[1:])
	}
}

// applyAt applies an event of the CDC on a link.
func (s *scene) applyAt(link, verb string, args []string) {
	i := slices.IndexFunc(s.cdcs, func(c *cdc) bool { return c.link == link })
	if i < 0 {
		i, s.cdcs = len(s.cdcs), append(s.cdcs, &cdc{Record: s.state.Open(link, link, link), link: link, status: "pending"})
	}
	c := s.cdcs[i]
	done := func(err error) {
		require.True(s.t, c.busy, "no command is in flight:\n%s", &s.out)
		c.Done(s.now, err)
		c.busy = false
	}
	got := reconcile.Reading{Local: ours, Owns: func(a netip.Addr, _ uint16) bool { return a == ours }}
	switch verb {
	case "connects": // with its NQN, if it has one
		c.Identify(s.now, fabrics.NQN(strings.Join(args, "")), link)
		c.Connected(s.now)
		c.up = true
	case "shows": // its discovery log
		got.Log = entries(args)
		c.Learn(s.now, got)
		done(nil)
	case "holds": // its record, as contributions such as "us:7=v,w", "pulled:7=v" or "absent-partner:8=v:8"
		for _, text := range args {
			who, list, _ := strings.Cut(text, "=")
			who, absent := strings.CutPrefix(who, "absent-")
			e := offer(who).Entry
			got.Record = append(got.Record, logs.Contribution{
				Name: strings.TrimPrefix(string(e.NQN), "pulled"), Addr: e.Addr.Addr(), Pulled: e.NQN == "pulled",
				Connected: !absent, Entries: entries(strings.Split(list, ",")),
			})
		}
		got.Exact = true
		c.Learn(s.now, got)
		done(nil)
	case "has-zones":
		var zones []zoning.Zone
		for _, text := range args {
			o := offer(text)
			z := zoning.Zone{Subsystems: []zoning.Member{{NQN: o.Entry.NQN, Addr: o.Entry.Addr.Addr(), Port: 4420}}}
			for _, host := range o.Hosts {
				z.Hosts = append(z.Hosts, zoning.Member{NQN: host})
			}
			zones = append(zones, z)
		}
		c.LearnZones(zones)
		done(nil)
	case "has-no-zones":
		done(zoning.ErrNotFound)
	case "has-zoning-off":
		done(zoning.ErrDisabled)
	case "is-locked":
		done(zoning.ErrLocked)
	case "knocks": // to pull
		s.state.RecheckZones("cdc")
	case "sees": // which of some entries, if it pulled now
		if s.state.Stale() {
			s.state.Generation++
		}
		shown := slices.DeleteFunc(args, func(text string) bool { return !s.state.Shown()["cdc"].Has(offer(text).Entry) })
		fmt.Fprintf(&s.out, "  admitted: %v, shown: %v\n", s.state.ZonesSettled("cdc"), shown)
	case "pulls":
		c.Pulled(s.now, s.state.Generation, len(args) == 0) // or "once"
	case "acks":
		done(nil)
	case "denies":
		done(&nvmetcp.StatusError{Command: "DIM", Status: uint16(nvme.StatusOperationDenied)})
	case "overflows":
		done(&nvmetcp.StatusError{Command: "DIM", Status: uint16(nvme.StatusDiscoveryResources)})
	case "fails":
		if c.busy {
			done(io.EOF)
		}
		c.Lost(io.EOF)
		c.up = false
	case "leaves":
		c.Leave(s.now)
	default:
		s.t.Fatalf("unknown event %q", verb)
	}
}

// step writes what follows from the last event.
func (s *scene) step() {
	for _, c := range s.cdcs {
		say := func(text string) { fmt.Fprintf(&s.out, "  %v %s: %s\n", s.now.Sub(start), c.link, text) }
		if c.wake = (time.Time{}); c.up && !c.busy {
			var cmd reconcile.Command
			if cmd, c.wake = c.Next(s.now); cmd.Op != reconcile.None {
				c.busy = true
				say(describe(cmd))
			}
		}
		status, text := c.Status(s.now), "up to date"
		if status.Pending {
			text = "pending"
		}
		if status.Err != nil {
			text += " (" + status.Err.Error() + ")"
		}
		if text != c.status {
			c.status = text
			say(text)
		}
	}
}

func describe(cmd reconcile.Command) string {
	text := [...]string{
		reconcile.Read: "READ", reconcile.Register: "REGISTER", reconcile.Deregister: "DEREGISTER", reconcile.Kickstart: "KICKSTART",
		reconcile.ReadZones: "READ ZONES", reconcile.SetZones: "SET ZONES",
	}[cmd.Op]
	for _, z := range cmd.Zones {
		text += fmt.Sprintf(" %s=%s", names(z.Subsystems), names(z.Hosts))
	}
	if n := len(cmd.Entries); n > 5 {
		return fmt.Sprintf("%s %s to %s", text, cmd.Entries[0].NQN, cmd.Entries[n-1].NQN)
	}
	for _, e := range cmd.Entries {
		if text += " " + string(e.NQN); e.Addr.Addr() != ours {
			text += fmt.Sprint(":", e.Addr.Addr().As4()[3])
		}
	}
	return text
}

func names(members []zoning.Member) string {
	var all []string
	for _, m := range members {
		if all = append(all, string(m.NQN)); m.Addr.IsValid() && m.Addr != ours {
			all[len(all)-1] += fmt.Sprint(":", m.Addr.As4()[3])
		}
	}
	return strings.Join(all, ",")
}
