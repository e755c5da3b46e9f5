// Package host finds the NVMe-oF subsystems that a machine can reach, and has Linux connect
// them as block devices.
//
// # Terms
//
//   - A [Path] is one way to reach one subsystem: its NQN, a transport and an address.
//   - A [Source] is a discovery controller that the host has learned of.
//   - A link is a network interface, such as "eth1".
//   - A [Controller] is one connection of the kernel to a subsystem. To adopt one is to use
//     a connection that already exists, and to prune one is to disconnect it because no log
//     lists its path.
//   - A portal is an address of a subsystem that the caller already knows.
//
// # Steps
//
//  1. Call [Start] with some browsers or static addresses. The [View] finds discovery
//     controllers, follows their logs and reports the paths. It works on any system and
//     without root.
//  2. Call [Connect] with the view and a [Policy]. The [Connector] has the kernel connect
//     the paths that the policy allows. Anyone can advertise a controller, so there is no
//     default policy.
//  3. Read [Connector.Watch] for the block devices and the failures.
//
// Connections belong to the kernel. They stay when an advertisement vanishes, when a
// discovery controller fails and when the program ends.
//
// [Attach] and [Detach] need no discovery: they connect a known subsystem at its portals,
// as a storage driver for containers does. [List] and [Rescan] work on the kernel's
// connections, whoever made them.
//
// The error for a bad setting wraps [fabrics.ErrInvalid]. So does the error for a value
// that cannot safely be given to the kernel, such as a name with a comma, newline or NUL.
package host
