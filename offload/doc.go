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
// # The verbs in Go
//
// Sizes are in bytes, and timeouts are durations.
//
//   - ibv_get_device_list: [Devices] and [DeviceFor], which read sysfs and need
//     no build tag; nor does [DeviceInfo.Counters]
//   - ibv_open_device, ibv_query_device_ex: [Open], [Device.Caps]
//   - ibv_reg_mr: [Device.Register], on memory from [Alloc] or [MapFile]
//   - ibv_create_srq_ex with IBV_SRQT_NVMF, ibv_destroy_srq: [Device.CreateSRQ],
//     [SRQ.Close]
//   - ibv_srq_create_nvme_ctrl, ibv_srq_remove_nvme_ctrl: [SRQ.AddBackend],
//     [SRQ.RemoveBackend]
//   - ibv_map_nvmf_nsid, ibv_unmap_nvmf_nsid: [Backend.Map], [Backend.Unmap]
//   - rdma_listen, rdma_accept, rdma_reject: [Device.Listen],
//     [ConnRequest.Accept], [ConnRequest.Reject]
//   - ibv_qp_set_nvmf, or ibv_modify_qp_nvme in the slides of 2018:
//     [QP.EnableOffload], [QP.DisableOffload]
//   - ibv_post_srq_recv, ibv_poll_cq: [QP.Receive]
//   - ibv_post_send: [Command.ReadData], [Command.WriteData], [Command.Respond]
//   - ibv_get_async_event: [Device.Watch]
//
// # What the software provider decides
//
// The proposal leaves these points open. The provider refuses these commands
// itself, with Do Not Retry:
//
//   - An NSID that is not mapped gets Invalid Namespace.
//   - A transfer over MaxIOSize, PRPs, an unknown SGL subtype and an in-capsule
//     read get Invalid Field.
//   - An SGL whose length is not that of the blocks gets Data SGL Length Invalid.
//   - An in-capsule range past the bytes that arrived gets SGL Offset Invalid.
//   - An SGL segment or an unknown type gets SGL Descriptor Type Invalid, because
//     a command has one descriptor.
//
// Fused commands, and a Flush of all namespaces, go to [QP.Receive]. There is no
// order between such commands and offloaded ones. Each response of either kind
// advances the queue pair's one SQ head as it is sent.
//
// When the staging or a drive's queue is full, commands wait in the order of
// their arrival at that back end. Each back end gets at most an equal share of the
// staging, or else one command.
//
// # Errors and closing
//
// Errors wrap the proposal's error numbers, such as [syscall.EINVAL] and
// [syscall.EBUSY]. Every attribute is checked before a device sees it. One object
// more than a limit allows gives [syscall.ENOMEM], and a closed object gives
// [net.ErrClosed].
//
// All methods are safe for concurrent use, and Close may be called in any
// order and more than once. Memory stays mapped while a device or a drive may
// touch it. [Device.Close] closes everything made from the device.
package offload
