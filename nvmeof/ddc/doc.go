// Package ddc is a direct discovery controller: the one that speaks for the
// subsystems of an array or a target.
//
// [Start] listens, serves the discovery log over NVMe/TCP, advertises the
// controller as TP8009 requires, and keeps it registered with every centralized
// discovery controller (CDC) that appears, by push or by pull. [DDC.SetExports]
// changes what it offers, or [Config.Target] has the Linux kernel target decide.
// With [Config.External] it advertises a discovery controller that something else
// serves, and still does the registering.
//
// To push is to send entries by Discovery Information Management (DIM) commands. In a
// pull, the CDC reads the DDC's log. A DDC yields on a link that has a CDC: it stops
// answering _nvme-disc queries there (TP8009 A.3.4). An export that is restricted to
// some hosts can reach them through a CDC that has zoning; see [Zoned].
//
// Closing a DDC does not de-register it, because its volumes may still be served
// and hosts disconnect storage that leaves a log. [DDC.Deregister] does, until
// [DDC.Register] is called.
//
// # Security
//
// An NQN is only a claim, unless [Config.Credentials] or [Config.TLSKeys] demands proof.
// An [Export] is shown to no host unless its AnyHost or Hosts says so, but only the
// subsystem can decide what a host may use. Anyone on a link can pose as a CDC, be
// given the DDC's entries and make it yield; [nvmeof.AdvertiseConfig.Accept] says
// which CDCs count.
//
// Kickstart has been run only against this module.
//
// Section numbers refer to the NVM Express Base Specification, revision 2.1.
package ddc
