package target_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/offloadtest"
	"github.com/nvmfkit/nvmfkit/offload/softdrive"
	"github.com/nvmfkit/nvmfkit/offload/target"
)

// A target in memory. A real one gets its device from [offload.Open].
func Example() {
	dev, err := offloadtest.NewFabric().Open(offload.Config{Provider: offload.Software})
	if err != nil {
		log.Fatal(err)
	}
	defer dev.Close()
	drive, err := softdrive.New(softdrive.Config{Namespaces: []softdrive.Namespace{
		{ID: 1, Medium: softdrive.NewMemory(1 << 20), Size: 1 << 20},
	}})
	if err != nil {
		log.Fatal(err)
	}
	defer drive.Close()

	tgt, err := target.New(dev, target.Config{
		NQN:   "nqn.2026-01.org.example:vol1",
		Hosts: []fabrics.NQN{"nqn.2026-01.org.example:host1"},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer tgt.Close()
	if err := tgt.AddNamespace(target.Namespace{ID: 7, Drive: drive}); err != nil {
		log.Fatal(err)
	}
	entry, err := tgt.Listen(netip.MustParseAddrPort("192.0.2.1:4420"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(entry.NQN, entry.Transport, entry.Addr)

	drive.Unplug()
	for event, err := range tgt.Watch(context.Background()) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(event.Kind, event.Namespace.ID)
		break
	}
	// Output:
	// nqn.2026-01.org.example:vol1 roce 192.0.2.1:4420
	// namespace failed 7
}

// Two volumes share one address, and the second starts as a passive path.
func ExampleServer() {
	dev, err := offloadtest.NewFabric().Open(offload.Config{Provider: offload.Software})
	if err != nil {
		log.Fatal(err)
	}
	defer dev.Close()
	srv, err := target.NewServer(dev, target.ServerConfig{})
	if err != nil {
		log.Fatal(err)
	}
	defer srv.Close()
	if _, err := srv.Listen(netip.MustParseAddrPort("192.0.2.1:4420")); err != nil {
		log.Fatal(err)
	}

	for i, state := range []fabrics.ANAState{fabrics.ANAOptimized, fabrics.ANAInaccessible} {
		drive, err := softdrive.New(softdrive.Config{Namespaces: []softdrive.Namespace{
			{ID: 1, Medium: softdrive.NewMemory(1 << 20), Size: 1 << 20},
		}})
		if err != nil {
			log.Fatal(err)
		}
		volume, err := srv.AddSubsystem(target.SubsystemConfig{
			NQN:    fabrics.NQN(fmt.Sprint("nqn.2026-01.org.example:vol", i+1)),
			Hosts:  []fabrics.NQN{"nqn.2026-01.org.example:host1"},
			Drives: []target.Drive{drive},
			ANA:    map[uint32]fabrics.ANAState{1: state},
		})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(volume.NQN(), volume.Entries()[0].Addr, state)
	}

	// The other path of the second volume has been made inaccessible, so this one takes over.
	if err := srv.Subsystem("nqn.2026-01.org.example:vol2").SetANAState(context.Background(), 1, fabrics.ANAOptimized); err != nil {
		log.Fatal(err)
	}
	// Output:
	// nqn.2026-01.org.example:vol1 192.0.2.1:4420 optimized
	// nqn.2026-01.org.example:vol2 192.0.2.1:4420 inaccessible
}
