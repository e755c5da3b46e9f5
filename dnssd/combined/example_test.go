package combined_test

import (
	"context"
	"log"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/combined"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/nvmeof"
)

// A program finds the controllers on one link and those in a DNS domain.
func ExampleListen() {
	ctx := context.Background()
	sd, err := combined.Listen(ctx, combined.Config{
		Links: []string{"eth1"},
		DNS:   unicast.Config{Domain: dnssd.MustParseName("san.example.org")},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer sd.Close()
	for ev, err := range nvmeof.Discover(ctx, dnssd.MultiBrowser(sd.Browsers()...), nvmeof.Query{}) {
		log.Printf("%v %q %v", ev.Kind, ev.Controller.Instance, err)
	}
}
