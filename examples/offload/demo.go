package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"log"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

// demo prints the probe's report, and then writes through a target in memory.
// The example of package offload shows the verbs that the target calls.
func demo(cfg target.Config) {
	reports, err := offload.Probe()
	if err != nil {
		fmt.Println("could not tell:", err)
	} else if len(reports) == 0 {
		fmt.Println("this machine has no RDMA device")
	}
	for _, r := range reports {
		fmt.Printf("%s: %v: %s\n", r.Device, r.Support, r.Reason)
	}

	const size = 1 << 20
	ctx, fabric := context.Background(), offloadtest.NewFabric()
	dev := must(fabric.Open(offload.Config{Provider: offload.Software, Logger: cfg.Logger}))
	cfg.Drives = []target.Drive{must(softdrive.New(softdrive.Config{
		Namespaces: []softdrive.Namespace{{ID: 7, Medium: softdrive.NewMemory(size), Size: size}},
	}))}
	tgt := must(target.New(dev, cfg))
	host := must(fabric.Connect(ctx, must(tgt.Listen(netip.MustParseAddrPort("192.0.2.1:4420"))), fabrics.NewHost()))
	fmt.Printf("in memory, %v provider (the CPU does the adapter's part): NSID 1 is the drive's NSID 7\n", dev.Provider())

	sent, got := make([]byte, size), make([]byte, size)
	must(rand.Read(sent))
	for _, req := range []offloadtest.Request{offloadtest.Write(1, 0, size/512, sent), offloadtest.Flush(1), offloadtest.Read(1, 0, size/512, got)} {
		if status := must(host.IO.Do(ctx, req)).Status; status != 0 {
			log.Fatal(status)
		}
	}
	if !bytes.Equal(sent, got) {
		log.Fatal("the data read back differs")
	}
	s := tgt.Stats().Offload
	fmt.Printf("offloaded %d write, %d flush and %d read; software saw %d command, Connect\n", s.Writes, s.Flushes, s.Reads, s.Passed)
	fmt.Printf("verified %d bytes\n", len(got))
}

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}
