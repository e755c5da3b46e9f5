// Package nvmet reads and configures the Linux kernel's NVMe-oF target through configfs.
//
// An export is one discovery log entry of the target, with the hosts that may use it. To
// publish a subsystem is to link it to a port. A [Target] owns the objects that it created,
// and changes or removes no others.
//
// To read the target, call [Open] and then [Target.Exports] or [Target.Watch]. They need no
// privilege, and report the target whoever configured it.
//
// To serve a volume, as root:
//
//  1. Call [Open], with a [Config.StateFile] if a later run is to own the same objects.
//     They stay when the program exits.
//  2. Call [Target.SetCredentials] for each host that must authenticate.
//  3. Call [Target.AddSubsystem] with the namespaces and hosts.
//  4. Call [Target.AddPort], or [Target.Publish] for a port that exists.
//
// Each method checks its input before it changes anything. It refuses a bad or unsafe
// value, such as a name with a slash, with an error that wraps [fabrics.ErrInvalid]. An Add
// that fails undoes its own steps. A Remove that fails half-way can be repeated.
//
// # Hardware offload
//
// With NVIDIA's drivers (DOCA-Host or MLNX_OFED), a ConnectX adapter can serve reads and
// writes straight from a PCIe NVMe drive. Set [Subsystem.Offload], and ask
// [Target.OffloadStatus] whether it took effect. The package writes attr_offload before it
// creates a namespace, and a port's parameters before it links a subsystem, as the driver
// requires. This code follows the driver's source and is tested against a model of it; no
// offload adapter has run it.
package nvmet
