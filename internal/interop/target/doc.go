// Package target tests packages offload/target and offload/vfio, and the
// offload example, against Linux's nvme-rdma host and QEMU's NVMe drive:
//
//	go test -tags interop,ibverbs ./internal/interop/target
package target
