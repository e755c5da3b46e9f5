package nvmecli_test

import (
	"context"
	"log"

	"github.com/nvmfkit/nvmfkit/nvmeof/host"
	"github.com/nvmfkit/nvmfkit/nvmeof/host/nvmecli"
)

// This keeps connected what "nvme connect-all" would connect once.
func ExampleConfigure() {
	ctx := context.Background()
	var discover host.Config
	connect := host.ConnectConfig{Allow: host.AllowNQNs("*")}
	problems, err := nvmecli.Configure("/etc/nvme", &discover, &connect)
	if err != nil {
		log.Fatal(err)
	}
	for _, p := range problems {
		log.Print(p)
	}
	view, err := host.Start(ctx, discover)
	if err != nil {
		log.Fatal(err)
	}
	defer view.Close()
	connector, err := host.Connect(ctx, view, connect)
	if err != nil {
		log.Fatal(err)
	}
	defer connector.Close()
	for ev, err := range connector.Watch(ctx) {
		log.Println(ev.Kind, ev.Connection, err)
	}
}
