// Package ibverbs implements package verbs on libibverbs and librdmacm, under
// the build tag ibverbs.
//
// A batch of work requests or completions costs one cgo call. Each SRQ holds
// one thread while it waits for completions; every other wait is on a
// descriptor in Go's poller.
package ibverbs
