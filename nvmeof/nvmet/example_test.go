package nvmet_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmet"
)

// Serve a drive over TCP on every address.
func Example() {
	target, err := nvmet.Open(nvmet.Config{StateFile: "/run/array/nvmet.json"})
	if err != nil {
		log.Fatal(err)
	}
	const name = "nqn.2026-01.org.example:vol1"
	err = target.AddSubsystem(nvmet.Subsystem{
		NQN:        name,
		AnyHost:    true,
		Namespaces: []nvmet.Namespace{{ID: 1, Device: "/dev/nvme0n1"}},
	})
	if err != nil {
		log.Fatal(err)
	}
	err = target.AddPort(nvmet.Port{
		ID:         1,
		Transport:  fabrics.TCP,
		Addr:       netip.MustParseAddrPort("0.0.0.0:4420"),
		Subsystems: []fabrics.NQN{name},
	})
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleTarget_Watch() {
	target, err := nvmet.Open(nvmet.Config{})
	if err != nil {
		log.Fatal(err)
	}
	for exports, err := range target.Watch(context.Background()) {
		if err != nil {
			log.Print(err)
			continue
		}
		for _, e := range exports {
			fmt.Println(e.Entry.NQN, e.Entry.Transport, e.Entry.Addr, e.AnyHost, e.Hosts)
		}
	}
}

func ExampleTarget_OffloadStatus() {
	target, err := nvmet.Open(nvmet.Config{})
	if err != nil {
		log.Fatal(err)
	}
	status, err := target.OffloadStatus("nqn.2026-01.org.example:vol1")
	if err != nil {
		log.Fatal(err)
	}
	for _, ns := range status.Namespaces {
		fmt.Println(ns.ID, ns.Active, ns.Counters.Reads, ns.Counters.Writes)
	}
}
