// Ddc is a direct discovery controller. It serves and advertises the subsystems
// that it is given, or those of the Linux kernel target, and registers them with
// the CDCs that it finds.
//
//	ddc -name port1-SN42-Array -subsystem nqn.2026-01.org.example:vol1@192.0.2.7:4420
//	ddc -nvmet -register push -iface eth1
package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/combined"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmet"
)

func main() {
	log.SetFlags(0)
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
	s.ddc.Advertise.Publishers, s.ddc.Advertise.Browsers = sd.Publishers(), sd.Browsers()
	if s.nvmet {
		if s.ddc.Target, err = nvmet.Open(nvmet.Config{Links: s.sd.Links, Logger: s.ddc.Logger}); err != nil {
			return err
		}
	}
	d, err := ddc.Start(ctx, s.ddc)
	if err != nil {
		return err
	}
	report(ctx, d, s.ddc.Advertise.Registration, out)
	if s.deregister {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
		defer cancel()
		err = d.Deregister(ctx)
	}
	return cmp.Or(err, d.Close())
}

// report prints how advertising and registering go, until ctx ends.
func report(ctx context.Context, d *ddc.DDC, mode nvmeof.RegistrationMode, out io.Writer) {
	go func() {
		if c, err := d.WaitAdvertised(ctx); err == nil {
			fmt.Fprintf(out, "advertising ddc %q on port %d over %v as %s\n", c.Instance, c.Port, c.Transport, c.NQN)
		}
	}()
	for ev, err := range d.Watch(ctx) {
		switch st := ev.Status; {
		case err != nil:
			log.Print(err)
		case ev.Kind == dnssd.Removed:
			fmt.Fprintf(out, "cdc %q on %q: gone\n", st.CDC.Instance, st.Link)
		case st.Registered && !st.Pending:
			fmt.Fprintf(out, "cdc %q on %q: registered by %v\n", st.CDC.Instance, st.Link, mode)
		case st.Err != nil:
			fmt.Fprintf(out, "cdc %q on %q: not registered: %v\n", st.CDC.Instance, st.Link, st.Err)
		}
	}
}
