package nvmeof_test

import (
	"context"
	"log"
	"os"
	"os/signal"

	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof"
)

// This answers on eth2 for the controllers that are on eth1.
func ExampleRelay() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	node, err := mdns.Listen(ctx, mdns.Config{Links: []string{"eth1", "eth2"}})
	if err != nil {
		log.Print(err)
		return
	}
	defer node.Close()

	controllers := nvmeof.Discover(ctx, node, nvmeof.Query{Links: []string{"eth1"}})
	if err := nvmeof.Relay(ctx, controllers, node, nvmeof.RelayConfig{Links: []string{"eth2"}}); err != nil {
		log.Print(err)
	}
}
