// Package vfio drives a PCIe NVMe drive from user space, so that its I/O
// queues can be the back ends of package [offload].
//
// The offload model gives a drive's queues to the RDMA device and leaves the
// admin queue to software. [Open] is that software: it resets and enables the
// controller, and [Drive.CreateQueue] then hands out queue pairs with their
// doorbells, their DMA mappings and the fence that deletes them. A [Drive] can
// be given to package target as it is.
//
// The operator must first bind the drive to the vfio-pci driver, on Linux with
// an IOMMU. This package never binds or unbinds a driver, because only the
// operator knows that nothing else uses the drive. On other systems Open
// returns [errors.ErrUnsupported]. If the operator unbinds a drive that is in use,
// its queues see a PCI error, and the kernel gets it once the program has closed it.
//
// The package has run against QEMU's emulated drive on amd64, and on no hardware.
// On riscv64 and loong64 it writes registers with an atomic swap, which a PCIe
// bridge need not support.
// Section numbers refer to the NVM Express Base Specification, revision 2.1.
package vfio
