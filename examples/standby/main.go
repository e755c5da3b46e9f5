// Standby is one member of a CDC that survives its machine. The members elect a leader
// in etcd, which runs as the cdc example does, and the others wait to take over.
//
//	standby -etcd http://192.0.2.1:2379 -etcd http://192.0.2.2:2379 -etcd http://192.0.2.3:2379 -iface eth1
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"syscall"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/etcdstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

func main() {
	log.SetFlags(0)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	switch err := run(ctx, parseFlags(os.Args[1:])); {
	case errors.Is(err, dnssd.ErrInvalid) || errors.Is(err, fabrics.ErrInvalid):
		usage("%v", err)
	case errors.Is(err, cdc.ErrZoned):
		log.Fatalf("%v; give -zones, or -discard-zones", err)
	case err != nil && !errors.Is(err, context.Canceled):
		log.Fatal(err)
	}
}

func run(ctx context.Context, s settings) (err error) {
	if s.member.Client, err = clientv3.New(s.etcd); err != nil {
		return err
	}
	defer s.member.Client.Close()
	s.member.Serve = func(ctx context.Context, c *cdc.CDC) { serve(ctx, c, s) }
	member, err := etcdstore.New(s.member)
	if err != nil {
		return err
	}

	ad := &s.cdc.Advertise
	if !s.noMDNS {
		node, err := mdns.Listen(ctx, mdns.Config{Links: s.dns.Links, AllowSend: member.Leading, Logger: s.cdc.Logger})
		if err != nil {
			return err
		}
		defer node.Close()
		ad.Publishers, ad.Browsers = append(ad.Publishers, node), append(ad.Browsers, node)
	}
	keepRunning := context.AfterFunc(ctx, func() { os.Exit(0) }) // -key and -zones may be pipes that block
	defer keepRunning()
	if !s.dns.Domain.IsZero() {
		client, err := unicast.New(s.dns)
		if err != nil {
			return err
		}
		defer client.Close()
		ad.Publishers, ad.Browsers = append(ad.Publishers, client), append(ad.Browsers, client)
	}
	if s.zones != "" {
		signal.Ignore(syscall.SIGHUP) // while standing by
		zones, err := zoning.ReadFile(s.zones)
		if err != nil {
			return fmt.Errorf("-zones: %s", err.Error()) // A broken file is no bad flag.
		}
		s.cdc.Zones = &zones
	}
	keepRunning()
	return member.Run(ctx, s.cdc)
}
