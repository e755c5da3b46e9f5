// Package peer runs other people's programs on the hosts of package lab: Avahi,
// python-zeroconf, nvme-stas and etcd. It is built with the tag "interop",
// on Linux.
package peer
