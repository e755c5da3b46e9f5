// Package standby tests the standby example against etcd, in network namespaces. It is
// built with the tag "interop", on Linux.
package standby
