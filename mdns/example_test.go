//go:build linux

package mdns_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/mdns"
)

// This example publishes a service and finds it again, on loopback.
func Example() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	node, err := mdns.Listen(ctx, mdns.Config{Links: []string{"lo"}})
	if err != nil {
		log.Fatal(err)
	}
	defer node.Close()

	example := dnssd.Type{Name: "example", Protocol: dnssd.TCP}
	if _, err := node.Publish(ctx, dnssd.Service{Instance: "Shelf 1.a", Type: example, Port: 8080}); err != nil {
		log.Fatal(err)
	}
	for ev, err := range node.Browse(ctx, dnssd.Query{Types: []dnssd.Type{example}}) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%v %q on %s, port %d\n", ev.Kind, ev.Service.Instance, ev.Link, ev.Service.Port)
		break
	}
	// Output: added "Shelf 1.a" on lo, port 8080
}

func ExampleNode_Publish() {
	ctx := context.Background()
	node, err := mdns.Listen(ctx, mdns.Config{Links: []string{"eth1", "eth2"}})
	if err != nil {
		log.Fatal(err)
	}
	defer node.Close()

	pub, err := node.Publish(ctx, dnssd.Service{Instance: "Array", Type: dnssd.Type{Name: "http"}, Port: 80})
	if err != nil {
		log.Fatal(err)
	}
	// Another device may have the name, now or later.
	for s, err := range pub.Watch(ctx) {
		if err != nil {
			break
		}
		log.Printf("known as %q on %v", s.Instance, s.Host)
	}
}
