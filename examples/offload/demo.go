package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log"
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

	ctx = context.WithoutCancel(ctx) // the rest takes milliseconds
	fabric := offloadtest.NewFabric()
	defer fabric.Close()
	dev := must(fabric.Open(offload.Config{Provider: offload.Software, Logger: logger}))
	defer dev.Close()
	drive := must(softdrive.New(softdrive.Config{
		Namespaces: []softdrive.Namespace{{ID: 7, Medium: softdrive.NewMemory(1 << 20), Size: 1 << 20}},
	}))
	srq := must(dev.CreateSRQ(offload.SRQConfig{}))
	backend := must(srq.AddBackend(must(drive.CreateQueue(srq.Config().QueueDepth))))
	check(backend.Map(offload.Namespace{ID: 1, BackendID: 7, BlockSize: 512}))
	fmt.Fprintf(w, "in memory, %v provider (the CPU does the adapter's part): NSID 1 is the drive's NSID 7\n", dev.Provider())

	listener := must(dev.Listen(netip.MustParseAddrPort("192.0.2.1:4420")))
	hosts := make(chan *offloadtest.Queue)
	go func() { hosts <- must(fabric.Dial(ctx, listener.Addr(), nil)) }()
	qp := must(must(listener.Next(ctx)).Accept(offload.QPConfig{SRQ: srq, QueueID: 1}))
	host := <-hosts
	must(host.Start(offloadtest.Request{SQE: [64]byte{0: 0x7f, 4: 0x01}})) // Connect
	connect := must(qp.Receive(ctx))
	check(qp.EnableOffload())
	check(connect.Respond(0, 0))

	sent, got := make([]byte, 1<<20), make([]byte, 1<<20)
	must(rand.Read(sent))
	for _, req := range []offloadtest.Request{offloadtest.Write(1, 0, 2048, sent), offloadtest.Flush(1), offloadtest.Read(1, 0, 2048, got)} {
		if status := must(host.Do(ctx, req)).Status; status != 0 {
			return status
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

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
