// Package proxy is a discovery proxy (RFC 8766): a DNS server that answers for a
// zone with what multicast DNS finds on one link. Clients elsewhere browse that
// zone with ordinary DNS, and the devices on the link need no change.
//
// A [Server] is authoritative for its zones. It answers REFUSED for all other names,
// for zone transfers and to clients outside [Config.Clients]. It never recurses or
// forwards, and takes no updates.
//
// DNS Push (RFC 8765), Long-Lived Queries (RFC 8764) and DNSSEC are not
// implemented. Clients poll, and every answer lasts at most 10 seconds.
//
// # Timing
//
// The proxy answers at once from the link's cache, and for SOA, NS and the zone's
// administrative names. Otherwise it asks the link and passes on the first answer.
// After 6 seconds of silence it replies that there is no such record (§5.6). That
// is longer than one try of dig, which prints a timeout first.
//
// Two things go beyond §5.6. That section counts on DNS Push to complete a list of
// instances. Instead, the proxy browses for a service type until no client has
// asked for it for 5 minutes. And if a host is known to have addresses of one
// family, the proxy waits only 0.9 seconds for those of the other, since a
// responder gives both together (RFC 6762 §6.2).
package proxy
