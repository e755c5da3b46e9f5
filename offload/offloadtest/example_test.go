package offloadtest_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/netip"
	"testing"

	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

func newDrive() *softdrive.Drive {
	return must(softdrive.New(softdrive.Config{
		Namespaces: []softdrive.Namespace{{ID: 1, Medium: softdrive.NewMemory(1 << 20), Size: 1 << 20}},
	}))
}

// Write through a whole target.
func ExampleFabric_Connect() {
	ctx := context.Background()
	fabric := offloadtest.NewFabric()
	defer fabric.Close()
	dev := must(fabric.Open(offload.Config{Provider: offload.Software}))
	defer dev.Close()
	tgt := must(target.New(dev, target.Config{AnyHost: true, Drives: []target.Drive{newDrive()}}))
	defer tgt.Close()
	entry := must(tgt.Listen(netip.MustParseAddrPort("192.0.2.1:4420")))

	host := must(fabric.Connect(ctx, entry, fabrics.NewHost()))
	defer host.Close()
	response := must(host.IO.Do(ctx, offloadtest.Write(1, 0, 8, make([]byte, 4096))))
	fmt.Println(response.Status == 0, tgt.Stats().Offload.WriteBytes)
	// Output: true 4096
}

func ExampleFabric_Dial() {
	ctx := context.Background()
	fabric := offloadtest.NewFabric()
	defer fabric.Close()
	dev, err := fabric.Open(offload.Config{Provider: offload.Software})
	if err != nil {
		log.Fatal(err)
	}
	defer dev.Close()
	listener, err := dev.Listen(netip.MustParseAddrPort("192.0.2.1:4420"))
	if err != nil {
		log.Fatal(err)
	}
	go func() { // the code under test
		if req, err := listener.Next(ctx); err == nil {
			_ = req.Reject([]byte{0, 0, 1, 0})
		}
	}()

	_, err = fabric.Dial(ctx, listener.Addr(), nil)
	if reject, ok := errors.AsType[*offloadtest.RejectError](err); ok {
		fmt.Printf("rejected with %v\n", reject.PrivateData)
	}
	// Output: rejected with [0 0 1 0]
}
