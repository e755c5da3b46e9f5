// Package unicast does DNS-Based Service Discovery through a DNS server, for
// networks that multicast DNS does not span.
//
// A [Client] browses by polling (RFC 6763) and publishes with dynamic updates
// (RFC 2136), signed with a [Key] (RFC 8945). It implements [dnssd.Browser],
// [dnssd.Publisher] and [dnssd.Reconfirmer]. To browse it together with multicast
// DNS, see [dnssd.MultiBrowser].
//
// # Ownership
//
// A client marks each instance name and host name that it publishes with a DHCID
// record (RFC 4701), a hash of the name and [Config.Owner]. Every update requires
// that a name be unused or bear that mark. So a client takes back its own records
// after a crash, whatever its addresses are now, and never writes over those of
// another device or of an administrator. It does not rename: a name that is taken
// is an [ErrConflict], and nothing changes. The exception is a host name that has
// none but the service's addresses, which the client uses and never changes or
// removes.
//
// Two kinds of PTR record keep track of the rest. Those at a host name list the
// instances that use it, and its addresses go with the last of them. Those at an
// instance name list its subtypes, so that a later run can remove them.
//
// The marks guard against mistakes. Against a device that holds a key and means
// harm, only the server's update policy does.
//
// # Limits
//
// All the instances of one type must fit in one DNS message of 65,535 bytes. Each
// takes 15 bytes and the length of its instance name; in BIND's storage, 3 bytes
// and the length of its whole name, domain and last dot included. One more is an
// [ErrRecordLimit]. Answers to queries are not authenticated. DNS Push (RFC 8765)
// and GSS-TSIG are not implemented.
package unicast
