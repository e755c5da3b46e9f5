// Package multicast tests package mdns on real sockets, in network namespaces.
// The tests are built with the tag "interop".
package multicast
