// Package ddc is a direct discovery controller (DDC), which tells hosts about the
// subsystems of one array or target. It serves the discovery log over NVMe/TCP, advertises
// it as TP8009 requires, and registers it with every centralized discovery controller (CDC)
// that it discovers.
//
// # Terms
//
//   - An [Export] is one entry of the log, with the hosts and links that may see it. It is
//     restricted if only some hosts may.
//   - A link is a network interface, such as "eth1".
//   - In a push, the DDC sends its entries by Discovery Information Management (DIM)
//     commands. In a pull, it sends a kickstart and answers _ddcpull, and the CDC then
//     reads its log.
//   - A DDC that registers stops answering _nvme-disc queries on a link that has a CDC
//     (TP8009 A.3.4), so hosts there no longer find it. Exported names such as
//     [Stats.Yielded] call this yielding.
//   - Partners are the controllers of one array. Each runs a DDC, and they may share an
//     NQN.
//   - A stale entry is one that a CDC still holds from this DDC, although the DDC no longer
//     exports it.
//
// # Steps
//
//  1. Put a publisher and a browser, such as an mdns.Node, in [Config.Advertise], and
//     choose its Registration.
//  2. Call [Start] with the initial [Config.Exports]. [Config.Target] takes them from the
//     Linux kernel target instead, and [Config.External] advertises a controller that
//     another program serves.
//  3. Call [DDC.SetExports] with the whole list whenever it changes.
//  4. Read [DDC.Watch] or [DDC.Health] to learn whether the CDCs are up to date.
//  5. Call [DDC.Close]. The entries stay registered, because the volumes may still be
//     served and hosts disconnect storage that leaves a log. To remove them, call
//     [DDC.Deregister] first.
//
// # Two controllers
//
// Give the partners the same Controller.NQN, and give each its own Controller.Instance and
// exports. Each port of the array needs its own PortID. A CDC serves the union, and neither
// partner removes the other's entries or zones, even while the other is down.
//
// To take over, the survivor first adds the partner's exports with SetExports, and then
// takes the partner's IP addresses. In the other order, it would take the partner's entries
// at those addresses for stale entries of its own. If the partner has a different NQN, the
// survivor also calls [DDC.SetAliases]. To give back, it drops those exports once the
// partner is up to date at every CDC.
//
// A CDC that pulls tells partners apart only by where they answer. So with Pull, give each
// [Config.Listeners] at its own addresses alone. Otherwise, if the partner returns while the
// CDC cannot reach the survivor, the survivor's entries leave the log until it is back.
//
// # Registration
//
// The DDC compares what each CDC should hold with what it is known to hold, and sends the
// difference, new entries first. A CDC of package cdc reports exactly what it holds. With
// any other CDC, the DDC relies on the answers to its commands and on the discovery log,
// and assumes that a pull was stored.
//
//   - If a CDC cannot be reached, the DDC retries at most 5 s after each failure, and has
//     the browsers reconfirm the CDC's advertisement. Once that advertisement has gone and
//     [nvmeof.AdvertiseConfig.HoldDown] is over, the DDC answers _nvme-disc again. It keeps
//     a working connection even if the advertisement goes.
//   - If a CDC refuses a command or is full, the entries that it accepted stay. The DDC
//     retries at the next change, or after a pause. The pause grows to one second for each
//     refused entry, with a limit between 5 s and 9 minutes.
//   - If a command goes unanswered, the CDC may still carry it out, so the DDC corrects
//     those entries again 30 s later. For the commands of an earlier run, it checks once
//     more 45 s after it first reaches the CDC. It does not notice a command that takes
//     effect later than that.
//   - If a CDC that pulls does not stay connected, the DDC asks for a pull after each
//     change and once a minute.
//   - A CDC of package cdc keeps pulling from a DDC that restarts with
//     [nvmeof.NoRegistration], until its Forget is called.
//   - After a restart with fewer exports, the DDC de-registers the stale entries. At
//     another vendor's CDC, a DDC that pushes recognizes them only by an address at which
//     it listens or, under the default NQN, by a subsystem or address that it still
//     exports.
//   - After a restart with an export on other links, or without one of a wildcard's
//     addresses, a pull drops the old entry at once. A push keeps it for 20 s, because the
//     DDC may yet discover the CDC on the new link, or the address may return. It keeps the
//     entry for up to 10 minutes while such a link is down, lacks the address or has a CDC
//     that has not answered.
//   - When two CDCs report no unique NQN, the DDC cannot tell whether they are two
//     controllers or one. It registers with each only the exports of that CDC's links. It
//     de-registers an entry only when neither should have it, through the other CDC if it
//     has to. So if they really are two, an export that leaves the link of one stays there
//     until [DDC.Deregister]. A CDC that has left no longer counts.
//
// # Security
//
// A peer can claim any NQN, unless [Config.Credentials] or [Config.TLSKeys] requires
// authentication. An [Export] is shown to no host unless its AnyHost or Hosts says so, but
// only the subsystem can decide what a host may use. Anyone on a link can pose as a CDC,
// receive the DDC's entries and make it stop advertising itself;
// [nvmeof.AdvertiseConfig.Accept] decides which CDCs count.
//
// Kickstart has been run only against this module.
//
// Section numbers refer to the NVM Express Base Specification, revision 2.1.
package ddc
