package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
)

// demo prints the probe's report, and then walks through the verbs.
func demo(ctx context.Context, w io.Writer, logger *slog.Logger) error {
	reports, err := offload.Probe()
	if err != nil {
		fmt.Fprintln(w, "could not tell:", err)
	} else if len(reports) == 0 {
		fmt.Fprintln(w, "this machine has no RDMA device")
	}
	for _, r := range reports {
		fmt.Fprintf(w, "%s: %v: %s\n", r.Device, r.Support, r.Reason)
	}

	fabric := offloadtest.NewFabric()
	defer fabric.Close()
	dev, err := fabric.Open(offload.Config{Provider: offload.Software, Logger: logger})
	if err != nil {
		return err
	}
	defer dev.Close()
	srq, err := dev.CreateSRQ(offload.SRQConfig{})
	if err != nil {
		return err
	}
	drive, err := softdrive.New(softdrive.Config{
		Namespaces: []softdrive.Namespace{{ID: 7, Medium: softdrive.NewMemory(1 << 20), Size: 1 << 20}},
	})
	if err != nil {
		return err
	}
	queue, err := drive.CreateQueue(srq.Config().QueueDepth)
	if err != nil {
		return err
	}
	backend, err := srq.AddBackend(queue)
	if err != nil {
		return err
	}
	if err := backend.Map(offload.Namespace{ID: 1, BackendID: 7, BlockSize: 512}); err != nil {
		return err
	}
	fmt.Fprintf(w, "in memory, %v provider (the CPU does the adapter's part): NSID 1 is the drive's NSID 7\n", dev.Provider())

	listener, err := dev.Listen(netip.MustParseAddrPort("192.0.2.1:4420"))
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() { cancel(accept(ctx, listener, srq)) }()
	host, err := fabric.Dial(ctx, listener.Addr(), nil)
	if err != nil {
		return err
	}
	sent, got := make([]byte, 1<<20), make([]byte, 1<<20)
	rand.Read(sent)
	connect := offloadtest.Request{SQE: [64]byte{0: 0x7f, 4: 0x01}}
	for _, req := range []offloadtest.Request{connect, offloadtest.Write(1, 0, 2048, sent), offloadtest.Flush(1), offloadtest.Read(1, 0, 2048, got)} {
		if resp, err := host.Do(ctx, req); err != nil {
			return err
		} else if resp.Status != 0 {
			return resp.Status
		}
	}
	if !bytes.Equal(sent, got) {
		return errors.New("the data read back differs")
	}
	s := srq.Stats()
	fmt.Fprintf(w, "offloaded %d write, %d flush and %d read; software saw %d command, Connect\n", s.Writes, s.Flushes, s.Reads, s.Passed)
	fmt.Fprintf(w, "verified %d bytes\n", len(got))
	return nil
}

// accept is the target's software: it answers Connect, and sees nothing more.
func accept(ctx context.Context, l *offload.Listener, srq *offload.SRQ) error {
	req, err := l.Next(ctx)
	if err != nil {
		return err
	}
	qp, err := req.Accept(offload.QPConfig{SRQ: srq, QueueID: 1})
	for err == nil {
		var connect *offload.Command
		if connect, err = qp.Receive(ctx); err == nil {
			err = errors.Join(qp.EnableOffload(), connect.Respond(0, 0))
		}
	}
	return err
}
