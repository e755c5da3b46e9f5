// Package tcp tests NVMe/TCP discovery against Linux's host and target, in a
// virtual machine, and against Wireshark. Its tests need the build tag interop.
package tcp
