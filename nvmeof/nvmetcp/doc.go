// Package nvmetcp speaks the discovery side of NVMe over TCP, in pure Go and
// without privileges.
//
// A [Client] is one connection to a discovery controller: it reads the
// discovery logs, hears when they change, and registers entries. [Kickstart]
// asks a centralized discovery controller (CDC) to come and pull them instead.
//
// A [Server] is a discovery controller that a stock Linux host can use. It
// serves the entries that its caller gives it and passes registrations to its
// caller's hooks; it keeps no registry of its own. Packages ddc, cdc and host
// build the complete roles from these parts.
//
// # Security
//
// Both ends can authenticate with DH-HMAC-CHAP, and use TLS 1.3 with pre-shared
// keys under the build tag openssl: see Credentials and TLSKeys in [ClientConfig]
// and [ServerConfig]. Without [Peer.Proof], the NQN that a peer gives is a claim.
//
// Send Discovery Log Page, which a fully conformant CDC must have, is absent.
//
// Kickstart and Fabric Zoning follow the published layouts, but have been run only
// against this package.
//
// Section and figure numbers refer to the NVM Express Base Specification,
// revision 2.1.
package nvmetcp
