package vfio_test

import (
	"context"
	"fmt"
	"log"

	"github.com/nvmfkit/nvmfkit/offload"
	"github.com/nvmfkit/nvmfkit/offload/target"
	"github.com/nvmfkit/nvmfkit/offload/vfio"
)

// Serve the first namespace of a drive, staging data in the drive's own memory
// if both the drive and the RDMA device can do that.
func Example() {
	dev, err := offload.Open("mlx5_0", offload.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer dev.Close()
	drive, err := vfio.Open(context.Background(), "0000:3b:00.0", vfio.Config{Poll: true})
	if err != nil {
		log.Fatal(err)
	}
	defer drive.Close()

	var cfg target.Config
	cmb, err := drive.CMB()
	if err == nil {
		cfg.SRQ.Staging, err = dev.Register(cmb)
	}
	if err != nil {
		fmt.Println("staging in host memory:", err)
	}
	tgt, err := target.New(dev, cfg)
	if err != nil {
		log.Fatal(err)
	}
	defer tgt.Close()
	if err := tgt.AddNamespace(target.Namespace{ID: 1, Drive: drive}); err != nil {
		log.Fatal(err)
	}
}
