// Package nvmetcp speaks the discovery side of NVMe over TCP, in pure Go and without
// privileges. Packages ddc, cdc and host build the complete roles from it.
//
// A [Client] is one connection to a discovery controller. A [Server] is a discovery
// controller that a stock Linux host can use, and its [Peer] is the other end of one
// connection. A hook is a function that the caller puts in a configuration. The optional
// [Steps] are the commands and options that a client can do without if a controller fails
// them.
//
// To read a controller:
//
//  1. Call [Dial], or [DialAny] if it has several addresses.
//  2. Call [Client.ReadLog], or [Client.WatchLog] to follow changes.
//  3. To register entries, call [Client.Register]. Alternatively, [Kickstart] asks a
//     centralized discovery controller (CDC) to pull them.
//
// To be a controller:
//
//  1. Call [NewServer]. It passes registrations to its hooks, and keeps no registry of its
//     own.
//  2. Call [Server.SetEntries] with the log.
//  3. Call [Server.Serve] for each listener.
//
// # Security
//
// Both ends can authenticate with DH-HMAC-CHAP, and use TLS 1.3 with pre-shared keys under
// the build tag openssl: see Credentials and TLSKeys in [ClientConfig] and [ServerConfig].
// Unless [Peer.Proof] shows that a peer has authenticated, it may have given any NQN.
//
// # Conformance
//
// Send Discovery Log Page, which a fully conformant CDC must have, is absent.
//
// Kickstart and Fabric Zoning follow the published layouts, but have been run only against
// this package. The specification is unclear on three points of zoning. This package
// accepts a NUMD in Send with or without the header, counts only the group's bytes in an
// offset, and takes a member's port to be little-endian.
//
// Section and figure numbers refer to the NVM Express Base Specification, revision 2.1.
package nvmetcp
