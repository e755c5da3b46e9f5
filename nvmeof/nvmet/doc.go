// Package nvmet reads and configures the Linux kernel's NVMe-oF target through
// configfs.
//
// [Target.Exports] and [Target.Watch] give what the target serves as discovery
// entries, so that a discovery controller can stand for it. They need no
// privilege, and do not care who configured the target.
//
// The Add, Set and Remove methods change the target and need root. Each checks its
// input before it starts, and refuses a bad or unsafe value with an error that
// wraps [fabrics.ErrInvalid]. A failed Add undoes its own steps. A Target changes
// and removes only what it made. What it made stays when the program exits; see
// [Config.StateFile] for taking it up again.
//
// # Hardware offload
//
// With NVIDIA's drivers (DOCA-Host or MLNX_OFED), a ConnectX adapter can serve
// reads and writes straight from a PCIe NVMe drive. Set [Subsystem.Offload],
// and ask [Target.OffloadStatus] whether it took effect. This code follows the
// driver's source and is tested against a model of it; no offload adapter has
// run it.
package nvmet
