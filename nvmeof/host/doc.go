// Package host takes an NVMe-oF host from advertisements to block devices.
//
// A [View] finds discovery controllers, follows their logs, and tells which
// subsystems this host can reach. It works on any system and without root.
//
// A [Connector] has the Linux kernel connect the paths of a view that a policy
// allows. Anyone can advertise a controller, so there is no default policy.
// Connections belong to the kernel: they stay when an advertisement vanishes,
// when a discovery controller fails and when the program ends.
//
// [Attach] and [Detach] need no discovery: they connect a known subsystem at known
// addresses, as a storage driver for containers does. [List] and [Rescan] work on
// the kernel's connections, whoever made them.
//
// The error for a bad setting, or for a value that cannot safely be given to the
// kernel, wraps [fabrics.ErrInvalid].
package host
