// Package target is the software half of an NVMe over RDMA target. Package
// [offload] moves the data of reads, writes and flushes; a [Target] does the
// rest, on either provider: it accepts connections, answers the admin queue and
// the discovery log, enables offload on an I/O queue once its Connect has
// passed, serves the commands that are not offloaded, and handles failures.
//
// A target is one subsystem on one device. Its namespaces come from any number
// of drives, such as those of packages softdrive and vfio, and may be added and
// removed while hosts are connected.
//
// # Durability
//
// A write is acknowledged only once its drive has completed it. Hosts are told
// that there is a volatile write cache, and Flush and Force Unit Access go to
// the drive. The target also flushes when a host shuts its controller down, when
// a namespace is removed, and in [Target.Close].
//
// # Failures
//
// A transport error closes that queue only. A controller, with all its queues,
// ends when its admin queue does or its keep-alive timer expires. Only a discovery
// controller may do without that timer, and ends after two idle minutes. A queue
// that does not start with a good Connect is answered and closed. One that sends
// nothing is closed after 30 seconds, or as soon as another needs its place.
//
// A drive that times out or has a PCI error loses all its namespaces, and
// [Target.Watch] reports them. Its queues are deleted before any command that it
// had is failed, so an old write cannot land after the host's retry. Other
// drives go on.
//
// # Authentication
//
// A host's name is only a claim, unless [Config.Credentials] makes the host prove it
// on every queue. Until it has, the queue is not offloaded, and other commands get
// Authentication Required. A host may authenticate again at any time; if that
// fails, the queue is closed. The data itself is neither signed nor encrypted.
//
// Section and figure numbers refer to the NVM Express Base Specification,
// revision 2.1.
package target
