// Package cdc is a centralized discovery controller (CDC), where the subsystems of a fabric
// are registered and where its hosts look for them. It advertises itself as TP8009
// requires, takes the registrations of hosts and of direct discovery controllers (DDCs),
// serves the merged log and notifies hosts of changes.
//
// # Terms
//
//   - A [Record] is all that one NQN has registered, and that NQN is its owner.
//   - A [Contributor] is one of the controllers or ports that share an owner's NQN. The
//     contributors to one record are partners.
//   - In a push, a host or DDC sends its entries by Discovery Information Management (DIM)
//     commands. In a pull, the CDC reads a DDC's log. A DDC asks for a pull by a kickstart
//     or by advertising _ddcpull.
//   - NCC (no CDC connectivity) is the flag on an entry whose contributors are all
//     disconnected.
//   - A link is a network interface, such as "eth1".
//
// # Steps
//
//  1. Open a [Store], such as that of package boltstore. Without one, a restart serves an
//     empty log, and hosts disconnect storage that leaves the log. For the same reason, the
//     entries of a DDC that disconnects stay for [Config.Retention].
//  2. Put a publisher and a browser, such as an mdns.Node, in [Config.Advertise].
//  3. Call [Start].
//  4. Follow the fabric with [CDC.Watch], [CDC.Audit] and [CDC.Health].
//  5. Call [CDC.Close], or [CDC.Abandon] for a restart, and then close the store.
//
// # One CDC is one fabric
//
// A CDC has one log. Whatever is registered on any of its links is served on all of them,
// so one CDC on two fabrics merges them, and by default it is on every link. To keep
// fabrics apart in one process, start a CDC for each, as the example of [Start] does. Give
// each its own Store, Controller.Instance (and NQN, if you set one), Advertise.Links, and
// Controller.Addrs or Listeners. They can share publishers and browsers.
//
// # Pulls
//
// If a different DDC answers at an address that is being pulled, as after a takeover, the
// CDC asks it for the owner's NQN. If that DDC has no such alias, the CDC pulls it under
// its own NQN, and keeps waiting for the owner.
//
// A DDC without a unique NQN is identified by the address at which it was first pulled. If
// it sent its kickstart from there, it keeps that record when the pull falls back on
// another address of the kickstart with the same port. In other cases, such as a _ddcpull
// advertisement or a kickstart from another address, nothing proves that two addresses are
// one DDC. Each address that is pulled then gets a record. A record that is left behind
// stays, marked NCC, until Retention ends or [CDC.Forget] is called.
//
// # Security
//
// A record belongs to the NQN that made it, and no other can change it. But a peer can
// claim any NQN, unless [Config.Credentials] or [Config.TLSKeys] requires authentication.
// [Config.Filter] is not access control.
//
// Send Discovery Log Page is absent, so this is not a fully conformant CDC. Kickstart and
// the commands of [Config.Zoning] have been run only against this module.
//
// Section numbers refer to the NVM Express Base Specification, revision 2.1.
package cdc
