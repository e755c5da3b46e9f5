// Offload reports what this machine's RDMA devices can offload, and then runs
// the NVMf offload verbs on a fabric and a drive in memory.
//
// With -listen it serves files, or a drive bound to vfio-pci, over NVMe/RDMA.
// That needs a build with -tags ibverbs.
//
//	offload -listen 192.0.2.1:4420 -software -nqn nqn.2026-01.org.example:vol1 -file disk.img
//	offload -listen 192.0.2.1:4420 -software -volume nqn.2026-01.org.example:a=a.img -volume nqn.2026-01.org.example:b=b.img
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

func main() {
	log.SetFlags(0)
	s := parseFlags(os.Args[1:])
	if !s.addr.IsValid() {
		demo(s.target)
		return
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal does not wait for the drives
	dev, err := openDevice(s)
	exitIf(err)
	serve := serveDrive
	if len(s.volumes) > 0 {
		serve = serveVolumes
	}
	exitIf(errors.Join(serve(ctx, dev, s, os.Stdout), dev.Close()))
}

// serveVolumes serves each file as a subsystem of its own, until ctx ends.
func serveVolumes(ctx context.Context, dev *offload.Device, s settings, out io.Writer) (err error) {
	var drives []target.Drive
	for _, v := range s.volumes {
		drive, failure := softdrive.Open(v.path, softdrive.Config{})
		if failure != nil {
			return fmt.Errorf("%s: %w", v.nqn, failure)
		}
		defer closing(drive, &err)
		drives = append(drives, drive)
	}
	srv, err := target.NewServer(dev, target.ServerConfig{Credentials: s.target.Credentials, Logger: s.target.Logger})
	if err != nil {
		return err
	}
	defer closing(srv, &err)
	var names []fabrics.NQN
	for i, v := range s.volumes {
		if _, err := srv.AddSubsystem(target.SubsystemConfig{
			NQN: v.nqn, Drives: drives[i : i+1], Hosts: s.target.Hosts, AnyHost: s.target.AnyHost, Credentials: s.target.Credentials,
		}); err != nil {
			return fmt.Errorf("%s: %w", v.nqn, err)
		}
		names = append(names, v.nqn)
	}
	return run(ctx, srv, dev, names, s, out)
}

// serveDrive serves one subsystem, until ctx ends or its drive fails.
func serveDrive(ctx context.Context, dev *offload.Device, s settings, out io.Writer) (err error) {
	drive, err := openDrive(ctx, s)
	if err != nil {
		return err
	}
	defer closing(drive, &err)
	s.target.Drives = []target.Drive{drive}
	tgt, err := target.New(dev, s.target)
	if err != nil {
		return err
	}
	defer closing(tgt, &err)
	return run(ctx, tgt, dev, []fabrics.NQN{tgt.NQN()}, s, out)
}

// run listens, and prints what happens until ctx ends or every subsystem has lost its drive.
func run(ctx context.Context, srv server, dev *offload.Device, names []fabrics.NQN, s settings, out io.Writer) error {
	port, err := srv.Listen(s.addr)
	if err != nil {
		return err
	}
	withdraw, err := advertise(ctx, port, s)
	if err != nil {
		return err
	}
	defer withdraw()
	for _, name := range names {
		fmt.Fprintf(out, "serving %s at %v over %v on %s, %v provider\n", name, port.Addr, port.Transport, dev.Name(), dev.Provider())
	}
	working := len(names)
	for ev, err := range srv.Watch(ctx) {
		switch {
		case err != nil:
			return err
		case ev.Kind == target.NamespaceFailed:
			if working--; working == 0 {
				return ev.Err
			}
			fmt.Fprintf(out, "%v: %s: %v\n", ev.Kind, ev.Subsystem, ev.Err)
		case ev.Kind == target.HostRefused:
			fmt.Fprintf(out, "%v: %q from %v: %v\n", ev.Kind, ev.Host.NQN, ev.RemoteAddr, ev.Err)
		default:
			fmt.Fprintf(out, "%v: %q from %v\n", ev.Kind, ev.Host.NQN, ev.RemoteAddr)
		}
	}
	fmt.Fprintf(out, "%+v\n", srv.Stats())
	return nil
}

// closing adds the error of c's Close to *err, so that a failed flush shows.
func closing(c io.Closer, err *error) { *err = errors.Join(*err, c.Close()) }
