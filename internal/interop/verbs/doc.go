// Package verbs tests package offload on libibverbs, over soft RoCE in a
// virtual machine. Its tests need the build tag interop.
package verbs
