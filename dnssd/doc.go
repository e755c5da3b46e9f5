// Package dnssd is the vocabulary of DNS-Based Service Discovery (RFC 6763):
// names, services, their records, and events. It opens no sockets.
//
// A transport implements [Browser] and [Publisher]; packages mdns and
// dnssd/unicast are two. Code that is written against those interfaces works
// over multicast DNS, a DNS server, or a transport of your own.
//
// [Service.Records] turns a service into its PTR, SRV, TXT, A and AAAA
// records, and [Resolve] turns records back into a service.
//
// # Links
//
// A link is a network interface, known by its name, such as "eth1". Storage
// fabrics come in pairs that must stay apart, so an [Event] says on which link
// it was discovered, and a [Service] can be published, or listed, on some links
// only. A DNS server is on no link: its events have an empty Link, and what is
// published there is seen from all links. [Service.Links] then only chooses which
// of the machine's addresses are published.
//
// # Text from the network
//
// Instance names, subtypes and TXT values arrive as arbitrary bytes. The String
// methods of this package escape them; print the fields themselves with %q.
package dnssd

import "errors"

// ErrInvalid is wrapped by the error for a name, type, query or service that
// breaks a rule. The error's text gives the value and the rule.
var ErrInvalid = errors.New("invalid")
