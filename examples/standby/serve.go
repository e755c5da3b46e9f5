package main

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"log"
	"net"
	"os"
	"os/signal"
	"syscall"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// serve prints what the CDC does in one term, and reloads its zones.
func serve(ctx context.Context, c *cdc.CDC, s settings) {
	hangups := make(chan os.Signal, 1)
	if s.zones != "" {
		signal.Notify(hangups, syscall.SIGHUP)
		defer signal.Ignore(syscall.SIGHUP)
	}
	fmt.Println("active")
	defer fmt.Println("no longer active")
	go func() {
		if won, err := c.WaitAdvertised(ctx); err == nil {
			fmt.Printf("advertising cdc %q on port %d as %s\n", won.Instance, won.Port, won.NQN)
		}
	}()
	go each(c.Watch(ctx), func(ev cdc.Event) {
		r := ev.Record
		fmt.Printf("record %v: %q subsystems=%d hosts=%d pulled=%t connected=%t\n",
			ev.Kind, r.NQN, len(r.Entries), len(r.Hosts), r.Pull.Addr.IsValid(), ev.Connected)
	})
	go each(c.WatchNeighbors(ctx), func(ev nvmeof.Event) {
		if peer := ev.Controller; peer.Role == fabrics.CDC {
			fmt.Printf("alert: another CDC %v: %q on %q at %v\n", ev.Kind, peer.Instance, ev.Link, peer.AddrPorts())
		}
	})
	if s.audit {
		go each(c.Audit(ctx), func(ev cdc.AuditEvent) { fmt.Println("audit", ev) })
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-hangups:
			reloadZones(ctx, c, s.zones)
		}
	}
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

func reloadZones(ctx context.Context, c *cdc.CDC, path string) {
	err := c.ChangeZones(ctx, "SIGHUP", func(db *zoning.DB) error {
		file, err := zoning.ReadFile(path)
		db.Configure(file)
		return err // An error leaves all as it was.
	})
	if err != nil {
		log.Printf("%v; the zones in force stay", err)
	} else {
		fmt.Printf("zones reloaded from %q\n", path)
	}
}
