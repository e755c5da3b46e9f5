package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

var began = time.Now()

// A host prints what it finds.
type host struct {
	next func() (nvmeof.Event, error, bool)
	seen map[string]nvmeof.Event // the last event of each instance
}

func say(verb string, c nvmeof.Controller, rest string) {
	fmt.Printf("%5.2fs  %-7s %v %q%s\n", time.Since(began).Seconds(), verb, c.Role, c.Instance, rest)
}

// await prints events until the last one of each party is of the given kind.
func (h host) await(ctx context.Context, kind dnssd.EventKind, parties ...string) {
	for slices.ContainsFunc(parties, func(party string) bool { return h.seen[party+tag].Kind != kind }) {
		ev, _, ok := h.next() // an error is about a stranger
		switch c := ev.Controller; {
		case !ok:
			check(fmt.Errorf("the host never saw %v %v; is multicast on loopback blocked? (%w)", parties, kind, ctx.Err()))
		case !ours(ev):
			continue
		case ev.Kind != dnssd.Removed:
			say(ev.Kind.String(), c, fmt.Sprintf(" at %v over %v", c.AddrPorts(), c.Transport))
			ev.Kind = dnssd.Added
		case c.Role == fabrics.DDC && h.seen["cdc"+tag].Kind == dnssd.Added:
			say("removed", c, ": it yields to the CDC")
		default:
			say("removed", c, "")
		}
		h.seen[ev.Controller.Instance] = ev
	}
}

// read prints the discovery log of a party, once that has n entries.
func (h host) read(ctx context.Context, party string, n int) {
	c := h.seen[party+tag].Controller
	client := started(nvmetcp.DialAny(ctx, c.AddrPorts(), nvmetcp.ClientConfig{NQN: c.NQN}))
	for log, err := range client.WatchLog(ctx, nvmetcp.LogOptions{}) {
		check(err)
		if len(log.Entries) >= n {
			for _, e := range log.Entries {
				say("read", c, fmt.Sprintf(": subsystem %s at %v", e.NQN, e.Addr))
			}
			return
		}
	}
	check(ctx.Err())
}
