package main

import (
	"context"
	"fmt"
	"io"
	"log"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
)

// reportPaths prints the changes to the paths, until ctx ends.
func reportPaths(ctx context.Context, view *host.View, allow host.Policy, out io.Writer) {
	for ev, err := range view.Watch(ctx) {
		if err != nil {
			log.Print(err)
			continue
		}
		verdict := "not allowed"
		if allow(ev.Path) {
			verdict = "allowed"
		}
		if ev.Path.Stale() {
			verdict += ", stale"
		}
		fmt.Fprintf(out, "path %v: %v: %s, from %v\n", ev.Kind, ev.Path, verdict, ev.Path.Sources)
	}
}

// reportConnections prints the changes to the connections, until ctx ends.
func reportConnections(ctx context.Context, connector *host.Connector, s settings, out io.Writer) {
	for ev, err := range connector.Watch(ctx) {
		switch c := ev.Connection; {
		case err != nil:
			log.Print(err)
		case ev.Kind == dnssd.Removed:
			fmt.Fprintf(out, "connection removed: %v: %s gone\n", c.Path, c.Controller)
		default:
			fmt.Fprintf(out, "connection %v: %v\n", ev.Kind, c)
			if ev.Kind == dnssd.Added && c.Adopted && c.LossTimeout != 0 && !s.connect.Options(c.Path).OverrideLossTimeout {
				log.Printf("%s gives up after an outage of %v; -ctrl-loss-tmo changes that", c.Controller, max(c.LossTimeout, 0))
			}
		}
	}
}
