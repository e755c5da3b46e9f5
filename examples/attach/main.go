// Attach connects a known subsystem at its portals, as a storage driver for
// containers does, and prints the block device of one namespace.
//
//	attach -nqn NQN -uuid UUID -portal 192.0.2.1:4420 -portal 192.0.2.2:4420
//	attach -detach -nqn NQN
//
// Both succeed if it was so already. They need Linux and root. Unlike the examples that
// keep running, attach exits 1 if a signal interrupts it, since it has printed no device.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/host"
)

func main() {
	log.SetFlags(0)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := run(ctx, parseFlags(os.Args[1:])); errors.Is(err, fabrics.ErrInvalid) {
		usage("%v", err)
	} else if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, s settings) error {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	if s.detach {
		return host.Detach(ctx, host.DetachConfig{NQN: s.attach.NQN, Host: s.attach.Host.NQN, Force: s.force})
	}
	volume, err := host.Attach(ctx, s.attach)
	if err != nil {
		return err
	}
	for _, p := range volume.Paths {
		if p.Err != nil {
			log.Printf("no path through %v: %v", p.Portal.Addr, p.Err)
		} else if s.verbose {
			log.Printf("path through %v: %s, adopted: %t", p.Portal.Addr, p.Controller.Name, p.Adopted)
		}
	}
	_, err = fmt.Println(volume.Device)
	return err
}
