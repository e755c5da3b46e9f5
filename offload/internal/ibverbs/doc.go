// Package ibverbs implements package verbs on libibverbs and librdmacm, under
// the build tag ibverbs.
//
// A batch of work requests or completions costs one cgo call, and every wait
// is on a descriptor in Go's poller, so an idle device holds no thread.
package ibverbs
