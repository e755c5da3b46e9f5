// Package target is the software half of an NVMe over RDMA target. Package
// [offload] moves the data of reads, writes and flushes; this package does the
// rest, on either provider: it accepts connections, answers the admin queue and
// the discovery log, enables offload on an I/O queue once its Connect has
// passed, serves the commands that are not offloaded, and handles failures.
//
// A [Server] serves any number of subsystems at the same addresses, and a [Target]
// is a server with one. A [Subsystem] has its own hosts, secrets and namespaces. The
// namespaces come from any number of drives, such as those of packages softdrive and
// vfio. Subsystems and namespaces may be added and removed while hosts work.
//
// # Subsystems and queues
//
// A subsystem with no host is idle. Its first host gives it an SRQ and queues on its
// drives, and it is flushed and gives them back when its last host has left.
//
// The verbs put a queue pair on an SRQ before its Connect command names the
// subsystem. The server chooses the SRQ by the controller that the connection request
// names. If that names none, the server infers one from the host's address, and lets
// the controllers of that address connect their queues one at a time. A queue is
// offloaded only if its Connect names the subsystem that owns its SRQ. Otherwise the
// server runs the queue's commands itself, one at a time, on the right subsystem.
//
// # Commands
//
// The provider serves Read, Write and Flush, as far as they are in SRQ.Ops. The
// server runs the other I/O commands on a queue of its own on the drive: the rest of
// those three, a Flush of all namespaces, Dataset Management and Write Zeroes.
//
// On the admin queue it answers Connect, Authentication Send and Receive, Property
// Get and Set, Keep Alive, Asynchronous Event Request, and Abort, which aborts
// nothing. Identify gives the controller, a namespace, the active list and the
// descriptors. The logs are those of supported pages, errors (empty), SMART,
// firmware, changed namespaces, effects, ANA and discovery. SMART has the provider's
// counters, and nothing from the drive. Hosts may set the number of queues, the
// events and the keep-alive timer; the other mandatory features are fixed, and the
// write cache is always on. Any other command gets Invalid Opcode.
//
// # Durability
//
// A write is acknowledged only once its drive has completed it. Hosts are told
// that there is a volatile write cache, and Flush and Force Unit Access go to
// the drive. The target also flushes when a host shuts its controller down, when
// a namespace is removed or becomes inaccessible, and in [Server.Close]. If the flush
// at a host's shutdown fails, the controller reports a fatal status.
//
// # Failures
//
// A transport error closes that queue only. A controller, with all its queues,
// ends when its admin queue does or its keep-alive timer expires, with a second of
// grace, and twice the drives' timeout more during a reset or shutdown. Only a discovery
// controller may do without that timer, and ends after two idle minutes. A queue
// that does not start with a good Connect is answered and closed. One that sends
// nothing is closed after 30 seconds, or as soon as another needs its place.
//
// A drive that times out or has a PCI error loses all its namespaces, and
// [Server.Watch] reports them. Its queues are deleted before any command that it
// had is failed, so an old write cannot land after the host's retry. Other
// drives go on. Its commands then fail with Internal Error, and new ones get Invalid
// Namespace at once, or with ANA Asymmetric Access Inaccessible. If the queues cannot
// be deleted, the commands stay unanswered and the server keeps trying.
//
// # Authentication
//
// A host's name is only a claim, unless [SubsystemConfig.Credentials] makes the host
// prove it on every queue. Until it has, the queue is not offloaded, and other commands get
// Authentication Required. A host may authenticate again at any time; if that
// fails, the queue is closed. The data itself is neither signed nor encrypted.
//
// A first exchange that stalls for the keep-alive timeout, or at most 2 minutes,
// closes its queue too. Each failure doubles the wait for that name at that address,
// from 0.1 to 5 seconds. When places run short, unfinished queues give way, starting
// with the unproven address that has the most.
//
// Section and figure numbers refer to the NVM Express Base Specification,
// revision 2.1.
package target
