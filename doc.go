// Package nvmfkit is the root of an SDK for NVMe over Fabrics: automated
// discovery (NVMe TP8009) and target offload. It has no API of its own; import
// the packages that you need.
//
// The three roles of discovery, complete:
//
//   - [github.com/nvmfkit/nvmfkit/nvmeof/host] finds subsystems and, on Linux, connects them.
//   - [github.com/nvmfkit/nvmfkit/nvmeof/ddc] is a direct discovery controller.
//   - [github.com/nvmfkit/nvmfkit/nvmeof/cdc] is a centralized discovery controller.
//
// What they are made of:
//
//   - [github.com/nvmfkit/nvmfkit/nvmeof] discovers, advertises and relays controllers.
//   - [github.com/nvmfkit/nvmfkit/nvmeof/fabrics] has NQNs, transports and log entries.
//   - [github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp] is the NVMe/TCP discovery client and server.
//   - [github.com/nvmfkit/nvmfkit/nvmeof/nvmet] reads and configures the Linux kernel target.
//
// DNS-based service discovery, which knows nothing of NVMe:
//
//   - [github.com/nvmfkit/nvmfkit/dnssd] and [github.com/nvmfkit/nvmfkit/txtrecord] are its vocabulary.
//   - [github.com/nvmfkit/nvmfkit/mdns] carries it over multicast DNS.
//   - [github.com/nvmfkit/nvmfkit/dnssd/unicast] carries it over a DNS server.
//   - [github.com/nvmfkit/nvmfkit/dnssd/proxy] serves a link to DNS clients.
//
// Target offload, which knows nothing of DNS:
//
//   - [github.com/nvmfkit/nvmfkit/offload] is the NVMf SRQ and QP verbs model.
//   - [github.com/nvmfkit/nvmfkit/offload/target] is an NVMe/RDMA target on it.
//   - [github.com/nvmfkit/nvmfkit/offload/vfio] makes a PCIe drive its back end.
//
// To see discovery from end to end, on loopback and without root:
//
//	go run ./examples/fabric
package nvmfkit
