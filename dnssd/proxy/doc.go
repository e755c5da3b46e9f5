// Package proxy is a discovery proxy (RFC 8766): a DNS server that answers for a
// zone with what multicast DNS finds on one link. Clients elsewhere browse that
// zone with ordinary DNS, and the devices on the link need no change.
//
// A [Server] is authoritative for its zones and refuses all other names, so it is
// never an open resolver. It takes no updates and no zone transfers.
//
// DNS Push (RFC 8765), Long-Lived Queries (RFC 8764) and DNSSEC are not
// implemented. Clients poll, and every answer lasts at most 10 seconds.
//
// # Timing
//
// A question that the link's cache can answer is answered at once. Otherwise the
// link is asked, and the first answer is passed on; after 6 seconds of silence the
// reply is that there is no such record (§5.6).
//
// Two things go beyond §5.6, which counts on DNS Push for browsing. While clients
// ask for the instances of a service type, the proxy browses for it, so that the
// list stays whole. And a host that is known to have addresses of one family gets
// under a second to name those of the other, since a responder gives both
// together (RFC 6762 §6.2).
package proxy
