package etcdstore_test

import (
	"context"
	"log"
	"os"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/nvmfkit/nvmfkit/mdns"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/backup"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/etcdstore"
)

// Each machine of the cluster runs this.
func Example() {
	ctx := context.Background()
	client, err := clientv3.New(clientv3.Config{Endpoints: []string{"192.0.2.1:2379", "192.0.2.2:2379", "192.0.2.3:2379"}})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	member, err := etcdstore.New(etcdstore.Config{Client: client, Cluster: "fabric-a"})
	if err != nil {
		log.Fatal(err)
	}
	node, err := mdns.Listen(ctx, mdns.Config{AllowSend: member.Leading})
	if err != nil {
		log.Fatal(err)
	}
	defer node.Close()

	var cfg cdc.Config
	cfg.Advertise.Publishers = append(cfg.Advertise.Publishers, node)
	cfg.Advertise.Browsers = append(cfg.Advertise.Browsers, node)
	if err := member.Run(ctx, cfg); err != nil {
		log.Fatal(err)
	}
}

// This restores a backup, such as that of a CDC with a state file, into a stopped cluster.
func ExampleMember_Open() {
	ctx := context.Background()
	state, err := backup.Read(os.Stdin)
	if err != nil {
		log.Fatal(err)
	}
	client, err := clientv3.NewFromURL("192.0.2.1:2379")
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	member, err := etcdstore.New(etcdstore.Config{Client: client, Cluster: "fabric-a"})
	if err != nil {
		log.Fatal(err)
	}
	store, err := member.Open(ctx)
	if err != nil {
		log.Fatal(err)
	}
	defer store.Close()
	if err := cdc.Restore(ctx, store, state); err != nil {
		log.Fatal(err)
	}
}
