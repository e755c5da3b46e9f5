package offloadtest_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/netip"
	"testing"

	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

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
