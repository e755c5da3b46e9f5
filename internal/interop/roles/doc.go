// Package roles tests the examples fabric, discover, ddc and cdc against Avahi,
// python-zeroconf and each other, in network namespaces. The tests are built with
// the tag "interop", on Linux.
package roles
