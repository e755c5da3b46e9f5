// Package mdns is a multicast DNS responder and querier (RFC 6762) for DNS-SD
// services. It needs no daemon and no privileges, and shares port 5353 with
// Avahi or any other responder.
//
// One [Node] serves any number of links over IPv4 and IPv6, and follows them as
// they come, go and are renumbered. It is a [dnssd.Publisher] and a
// [dnssd.Browser], and it finds its own services like anyone else's.
//
// # Names
//
// A published service first probes for its instance and host names, which takes
// 0.75 to 1 s. If another device holds one, "name" becomes "name (2)" and "host"
// becomes "host-2", on every link. That may also happen later, when two networks
// are joined. [dnssd.Publication.Watch] tells the names that were won; store
// them to keep them across restarts. Services that give the same host name share
// the addresses of them all.
//
// # Limits
//
// Anyone on a link can say anything: multicast DNS has no authentication. What
// they can make a node spend is bounded, though. See [Config] for the limits
// that can be set. In addition, a node keeps at most 16,384 instances that have
// not resolved, 128 records of one name and type other than PTR, a TTL of 75
// minutes, 1,024 truncated queries and 1,024 waiting unicast replies for a link,
// and 524,288 answers in all of those. It follows 16 names of one instance under
// subtypes, and takes packets of up to 9,000 bytes. It paces its own to about
// 1,600 a second in each family on a link, but for the unicast replies that are
// due at once and the packets of one known-answer list.
//
// When several programs on a machine share the port, the system gives a unicast
// packet to only one of them (RFC 6762 §15.1). Discovery does not depend on
// unicast, but a query sent to the machine's own address, as by dig, may reach
// another program.
package mdns
