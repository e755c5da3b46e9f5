// Discover lists the NVMe-oF discovery controllers on the local links, or in a DNS
// zone.
//
//	discover -log
//	discover -watch -json -iface eth1
//	discover -dns 192.0.2.53:53 -domain san.example.org
package main

import (
	"context"
	"errors"
	"io"
	"log"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/combined"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func main() {
	log.SetFlags(0)
	log.SetPrefix("discover: ")
	s := parseFlags(os.Args[1:])
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	exitIf(run(ctx, s, os.Stdout))
}

func run(ctx context.Context, s settings, out io.Writer) error {
	sd, err := combined.Listen(ctx, s.sd)
	if err != nil {
		return err
	}
	defer sd.Close()
	looking, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	events := nvmeof.Discover(looking, dnssd.MultiBrowser(sd.Browsers()...), nvmeof.Query{})
	table := s.newTable(out)
	if s.watch {
		for ev, err := range events {
			if err != nil {
				log.Print(err)
			} else if err := s.show(ctx, table, ev); err != nil {
				return err
			}
		}
		return table.Flush()
	}
	var failure error
	found := nvmeof.Collect(events, func(err error) {
		if errors.Is(err, nvmeof.ErrUnusable) {
			log.Print(err)
		} else {
			failure = err
		}
	})
	if failure != nil && len(found) == 0 && ctx.Err() == nil {
		return failure
	} else if failure != nil {
		log.Print(failure)
	}
	return s.show(ctx, table, found...)
}

// readLog returns the subsystems and referrals of a controller, or nil if it could not.
func (s settings) readLog(ctx context.Context, ev nvmeof.Event) []fabrics.Entry {
	s.client.Link = ev.Link
	var page nvmetcp.Log
	client, err := nvmetcp.DialAny(ctx, ev.Controller.AddrPorts(), s.client)
	if err == nil {
		defer client.Close()
		page, err = client.ReadLog(ctx, nvmetcp.LogOptions{})
	}
	if err != nil {
		log.Printf("log of %q: %v", ev.Controller.Instance, err)
		return nil
	}
	return slices.DeleteFunc(append([]fabrics.Entry{}, page.Entries...), func(e fabrics.Entry) bool { return e.Kind == fabrics.CurrentDiscovery })
}
