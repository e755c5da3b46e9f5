// Package peer runs other people's multicast DNS programs on the hosts of
// package lab: Avahi and python-zeroconf. It is built with the tag "interop",
// on Linux.
package peer
