// Package offload implements the verbs for NVMe over Fabrics target offload
// that were proposed for libibverbs in 2017 and 2018.
//
// In that model an RDMA adapter takes reads, writes and flushes off the wire,
// hands them to an NVMe drive's I/O queue and answers them. Software sets the
// path up and handles all other commands. Package target builds a whole target
// from these verbs.
//
// # Providers
//
// [Native] calls the proposed verbs, so the adapter does the work. No released
// libibverbs has them, and this provider has never run on hardware.
// [Software] does the adapter's part on the CPU, over ordinary verbs on any
// RDMA device. It is used only when asked for, and never as a fallback.
// [Probe] tells what each device can do.
//
// Real devices need Linux, cgo and the build tag ibverbs. Package offloadtest
// has a fabric in memory that needs none of them, and package softdrive has a
// drive to go with it.
//
// # The flow
//
//  1. [Open] a device and read its [Caps].
//  2. Create an [SRQ], which stands for one subsystem.
//  3. Add a [Backend] for each drive, and map namespaces to it.
//  4. [Device.Listen], and accept each connection as a [QP].
//  5. Receive the Connect command, call [QP.EnableOffload], and respond.
//  6. Go on receiving the commands that are not offloaded, and [Device.Watch]
//     for failures.
//
// # Errors and closing
//
// Errors wrap the proposal's error numbers, such as [syscall.EINVAL] and
// [syscall.EBUSY]. A closed object gives [net.ErrClosed].
//
// All methods are safe for concurrent use, and Close may be called in any
// order and more than once. Memory stays mapped while a device or a drive may
// touch it. [Device.Close] closes everything made from the device.
package offload
