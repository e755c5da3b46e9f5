package main

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// A host prints what it finds.
type host struct {
	fabric *fabric
	out    io.Writer
	start  time.Time
	next   func() (nvmeof.Event, error, bool)
	last   map[string]nvmeof.Event // by party
}

func (h *host) say(format string, args ...any) {
	fmt.Fprintf(h.out, "%5.2fs  %s\n", time.Since(h.start).Seconds(), fmt.Sprintf(format, args...))
}

// await prints events until the last one of each party is of the given kind.
func (h *host) await(kind dnssd.EventKind, parties ...string) error {
	for _, party := range parties {
		for h.last[party].Kind != kind {
			ev, _, ok := h.next() // an error is about a stranger, or the last
			if !ok {
				return fmt.Errorf("the host never saw the %s %v; is multicast on loopback blocked?", party, kind)
			}
			h.note(ev)
		}
	}
	return nil
}

func (h *host) note(ev nvmeof.Event) {
	c := ev.Controller
	party, ours := h.fabric.party(c.NQN)
	switch {
	case !ours:
		return
	case ev.Kind != dnssd.Removed:
		h.say("%-7v %v %q at %v over %v", ev.Kind, c.Role, c.Instance, c.AddrPorts(), c.Transport)
		ev.Kind = dnssd.Added
	case c.Role == fabrics.DDC && h.last["cdc"].Kind == dnssd.Added:
		h.say("%-7v %v %q: it yields to the CDC", ev.Kind, c.Role, c.Instance)
	default:
		h.say("%-7v %v %q", ev.Kind, c.Role, c.Instance)
	}
	h.last[party] = ev
}

// read prints the discovery log of a party, once that has n entries.
func (h *host) read(ctx context.Context, party string, n int) error {
	c := h.last[party].Controller
	client, err := nvmetcp.DialAny(ctx, c.AddrPorts(), nvmetcp.ClientConfig{NQN: c.NQN})
	if err != nil {
		return err
	}
	defer client.Close()
	for log, err := range client.WatchLog(ctx, nvmetcp.LogOptions{}) {
		if err != nil || len(log.Entries) >= n {
			for _, e := range log.Entries {
				h.say("read    %v %q: subsystem %s at %v", client.Controller().Role, c.Instance, e.NQN, e.Addr)
			}
			return err
		}
	}
	return ctx.Err()
}
