package softdrive_test

import (
	"fmt"
	"log"

	"github.com/nvmfkit/nvmfkit/offload/softdrive"
)

func Example() {
	drive, err := softdrive.New(softdrive.Config{Namespaces: []softdrive.Namespace{
		{ID: 1, Medium: softdrive.NewMemory(1 << 20), Size: 1 << 20, BlockSize: 4096},
	}})
	if err != nil {
		log.Fatal(err)
	}
	defer drive.Close()

	queue, err := drive.CreateQueue(128) // for offload.SRQ.AddBackend
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(queue.SQ.Len, queue.CQ.Len, queue.Stop())
	// Output: 8192 2048 <nil>
}
