package offload_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
)

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// The whole flow, in memory. On a real device, begin with [offload.Open].
func Example() {
	ctx := context.Background()
	fabric := offloadtest.NewFabric()
	defer fabric.Close()
	dev := must(fabric.Open(offload.Config{Provider: offload.Software}))
	defer dev.Close()

	drive := must(softdrive.New(softdrive.Config{
		Namespaces: []softdrive.Namespace{{ID: 7, Medium: softdrive.NewMemory(1 << 20), Size: 1 << 20}},
	}))
	srq := must(dev.CreateSRQ(offload.SRQConfig{}))
	backend := must(srq.AddBackend(must(drive.CreateQueue(srq.Config().QueueDepth))))
	check(backend.Map(offload.Namespace{ID: 1, BackendID: 7, BlockSize: 512}))

	listener := must(dev.Listen(netip.MustParseAddrPort("192.0.2.1:4420")))
	hosts := make(chan *offloadtest.Queue)
	go func() { hosts <- must(fabric.Dial(ctx, listener.Addr(), nil)) }()
	qp := must(must(listener.Next(ctx)).Accept(offload.QPConfig{SRQ: srq, QueueID: 1}))
	host := <-hosts

	// Software answers Connect, which a real target would check first.
	must(host.Start(offloadtest.Request{SQE: [64]byte{0: 0x7f, 4: 0x01}}))
	connect := must(qp.Receive(ctx))
	check(qp.EnableOffload())
	check(connect.Respond(0, 0))

	must(host.Do(ctx, offloadtest.Write(1, 0, 8, make([]byte, 4096))))
	stats := srq.Stats()
	fmt.Println("offloaded:", stats.Writes, "seen by software:", stats.Passed)
	// Output: offloaded: 1 seen by software: 1
}

func ExampleProbe() {
	for _, r := range must(offload.Probe()) {
		fmt.Printf("%s: %v (%s)\n", r.Device, r.Support, r.Reason)
	}
}

// A back end that has failed holds its commands until it is removed.
func ExampleDevice_Watch() {
	fabric := offloadtest.NewFabric()
	defer fabric.Close()
	dev := must(fabric.Open(offload.Config{Provider: offload.Software}))
	defer dev.Close()
	drive := must(softdrive.New(softdrive.Config{}))
	srq := must(dev.CreateSRQ(offload.SRQConfig{}))
	backend := must(srq.AddBackend(must(drive.CreateQueue(srq.Config().QueueDepth))))
	check(backend.Map(offload.Namespace{ID: 1, BackendID: 1, BlockSize: 512}))

	drive.Unplug()
	for event, err := range dev.Watch(context.Background()) {
		check(err)
		fmt.Println(event.Kind)
		check(event.Backend.Unmap(1))
		check(srq.RemoveBackend(event.Backend))
		break
	}
	// Output: PCI error
}
