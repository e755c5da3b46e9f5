package unicast_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
)

func ExampleClient_Browse() {
	client, err := unicast.New(unicast.Config{
		Servers: []string{"192.0.2.53", "192.0.2.54"},
		Domain:  dnssd.MustParseName("nvme.example.org"),
	})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	for ev, err := range client.Browse(context.Background(), dnssd.Query{Types: []dnssd.Type{{Name: "nvme-disc"}}}) {
		if err != nil {
			log.Print(err) // the browse goes on
			continue
		}
		fmt.Printf("%v %q %v\n", ev.Kind, ev.Service.Instance, ev.Service.Addrs)
	}
}

func ExampleClient_Publish() {
	client, err := unicast.New(unicast.Config{
		Servers: []string{"192.0.2.53"},
		Domain:  dnssd.MustParseName("nvme.example.org"),
		KeyFile: "array1.key",
		Host:    "array1",
		Owner:   "SN42",
	})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close() // withdraws the service

	ctx := context.Background()
	p, err := client.Publish(ctx, dnssd.Service{Instance: "Array 1", Type: dnssd.Type{Name: "http"}, Port: 80})
	if errors.Is(err, unicast.ErrConflict) {
		log.Print("choose another name: ", err)
		return
	} else if err != nil {
		log.Print(err)
		return
	}
	for s, err := range p.Watch(ctx) {
		fmt.Println(s.Host, err)
	}
}

func ExampleParseKey() {
	key, err := unicast.ParseKey([]byte(`key "array1" { algorithm hmac-sha256; secret "bm90IGEgcmVhbCBzZWNyZXQ="; };`))
	fmt.Println(key, err)
	// Output: key array1. (hmac-sha256) <nil>
}
