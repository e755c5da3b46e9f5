// Package nvmeof finds and advertises NVMe over Fabrics discovery controllers
// with DNS-SD, as NVMe Technical Proposal 8009 (TP8009) lays down.
//
// A host calls [Discover], with [Collect] if it looks only once. A direct
// discovery controller (DDC) or a centralized one (CDC) calls [Advertise]. Both
// are written against [dnssd.Browser] and [dnssd.Publisher], so they work over
// multicast DNS, a DNS server, or a transport of your own.
//
// This package stops where a connection would begin, which suits a product that
// has a discovery controller already. Packages host, ddc and cdc below it are
// the three roles in full.
//
// Nothing in DNS-SD is authenticated: whoever is on a link can claim any name,
// NQN or role there.
//
// Section numbers such as A.3.4 stand for 8.NEW.A.3.4 of TP8009, which became
// §8.3.1 of the NVM Express Base Specification, revision 2.1.
package nvmeof
