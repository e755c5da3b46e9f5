// Standby is one member of a CDC that survives its machine. The members elect a leader
// in etcd, which runs as the cdc example does, and the others wait to take over.
//
//	standby -etcd http://192.0.2.1:2379 -etcd http://192.0.2.2:2379 -etcd http://192.0.2.3:2379 -iface eth1
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"os/signal"
	"syscall"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/nvmfkit/nvmfkit/dnssd/combined"
	"github.com/nvmfkit/nvmfkit/examples/cdc/cli"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/etcdstore"
)

func main() {
	log.SetFlags(0)
	s := parseFlags(os.Args[1:])
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	cli.ExitIf(run(ctx, s))
}

func run(ctx context.Context, s settings) (err error) {
	if s.Zones != "" {
		signal.Ignore(syscall.SIGHUP) // while standing by
	}
	if err := s.ReadFiles(ctx); err != nil {
		return err
	}
	if s.member.Client, err = clientv3.New(s.etcd); err != nil {
		return err
	}
	defer s.member.Client.Close()
	s.member.Serve = func(ctx context.Context, c *cdc.CDC) { lead(ctx, c, s) }
	member, err := etcdstore.New(s.member)
	if err != nil {
		return err
	}
	s.SD.MDNS.AllowSend = member.Leading
	sd, err := combined.Listen(ctx, s.SD)
	if err != nil {
		return err
	}
	defer sd.Close()
	s.CDC.Advertise.Publishers, s.CDC.Advertise.Browsers = sd.Publishers(), sd.Browsers()
	return member.Run(ctx, s.CDC)
}

// lead prints what the CDC does in one term, and reloads its zones at each SIGHUP.
func lead(ctx context.Context, c *cdc.CDC, s settings) {
	hangups := make(chan os.Signal, 1)
	if s.Zones != "" {
		signal.Notify(hangups, syscall.SIGHUP)
		defer signal.Ignore(syscall.SIGHUP)
	}
	fmt.Println("active")
	defer fmt.Println("no longer active")
	s.Attend(ctx, c, hangups, os.Stdout)
}
