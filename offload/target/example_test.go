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
