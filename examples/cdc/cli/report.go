package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"log"
	"net"
	"os"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// Attend prints what the CDC does and reloads its zones at each signal, until ctx ends.
func (s *Settings) Attend(ctx context.Context, c *cdc.CDC, reload <-chan os.Signal, out io.Writer) {
	go reloadZones(ctx, c, s.Zones, reload, out)
	go func() {
		if won, err := c.WaitAdvertised(ctx); err == nil {
			fmt.Fprintf(out, "advertising cdc %q on port %d as %s\n", won.Instance, won.Port, won.NQN)
		}
	}()
	go each(c.WatchNeighbors(ctx), func(ev nvmeof.Event) {
		if peer := ev.Controller; peer.Role == fabrics.CDC {
			fmt.Fprintf(out, "alert: another CDC %v: %q on %q at %v\n", ev.Kind, peer.Instance, ev.Link, peer.AddrPorts())
		}
	})
	if s.audit {
		go each(c.Audit(ctx), func(ev cdc.AuditEvent) { fmt.Fprintln(out, "audit", ev) })
	}
	each(c.Watch(ctx), func(ev cdc.Event) {
		r := ev.Record
		fmt.Fprintf(out, "record %v: %q subsystems=%d hosts=%d pulled=%t connected=%t\n",
			ev.Kind, r.NQN, len(r.Entries), len(r.Hosts), r.Pull.Addr.IsValid(), ev.Connected)
	})
}

func each[E any](events iter.Seq2[E, error], show func(E)) {
	for ev, err := range events {
		if err == nil {
			show(ev)
		} else if !errors.Is(err, net.ErrClosed) {
			log.Print(err)
		}
	}
}

func reloadZones(ctx context.Context, c *cdc.CDC, path string, signals <-chan os.Signal, out io.Writer) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-signals:
		}
		if err := c.ReloadZones(ctx, "SIGHUP", path); err != nil {
			log.Print(err)
		} else {
			fmt.Fprintf(out, "zones reloaded from %q\n", path)
		}
	}
}
