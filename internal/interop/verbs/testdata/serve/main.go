// Serve offers a file through the software provider, for the benchmark.
//
// Usage: serve DEVICE IP:PORT NQN FILE
package main

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"os"
	"os/signal"
	"syscall"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	file := must(os.OpenFile(os.Args[4], os.O_RDWR, 0))
	drive := must(softdrive.New(softdrive.Config{
		Namespaces: []softdrive.Namespace{{ID: 1, Medium: file, Size: must(file.Stat()).Size()}},
	}))
	dev := must(offload.Open(os.Args[1], offload.Config{Provider: offload.Software}))
	defer dev.Close()
	t := must(target.New(dev, target.Config{NQN: fabrics.NQN(os.Args[3]), AnyHost: true}))
	defer t.Close()
	must(0, t.AddNamespace(target.Namespace{ID: 1, Drive: drive}))
	must(t.Listen(netip.MustParseAddrPort(os.Args[2])))
	fmt.Println("ready")
	<-ctx.Done()
}
