// Package cdc is a centralized discovery controller: the one place where the
// subsystems of a fabric are registered and where its hosts look for them.
//
// [Start] listens, advertises the controller as TP8009 requires, takes the
// registrations of hosts and of direct discovery controllers (DDCs), pulls from
// the DDCs that ask, serves the merged log and notifies hosts of changes.
//
// Hosts disconnect storage that leaves the log. So the entries of a DDC that goes
// silent stay for [Config.Retention], marked as not connected, and a CDC in
// production needs a [Store], lest a restart serve an empty log.
//
// # One CDC is one fabric
//
// A CDC has one log. Whatever is registered on any of its links is served on all of
// them, so one CDC on two fabrics merges them, and by default it is on every link.
// To keep fabrics apart in one process, start a CDC for each, as the example of
// [Start] does. Give each its own Store, Controller.Instance (and NQN, if you set
// one), Advertise.Links, and Controller.Addrs or Listeners. They can share
// publishers and browsers.
//
// # Security
//
// A record belongs to the NQN that made it, and no other can change it. But an NQN
// is only a claim, unless [Config.Credentials] or [Config.TLSKeys] demands proof.
// [Config.Filter] is not access control.
//
// Send Discovery Log Page is absent, so this is not a fully conformant CDC. Kickstart
// and the commands of [Config.Zoning] have been run only against this module.
//
// Section numbers refer to the NVM Express Base Specification, revision 2.1.
package cdc
