package target

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"net/netip"
	"slices"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// An EventKind says what an [Event] reports.
type EventKind int

// The kinds of event.
const (
	// HostConnected reports a new I/O controller, once its host has
	// authenticated if it must.
	HostConnected EventKind = iota + 1
	// HostDisconnected reports the end of one. Err is nil if the host shut it
	// down first.
	HostDisconnected
	// NamespaceFailed reports that a drive's timeout or PCI error, given in Err,
	// took a namespace out of service. To serve it again, call
	// [Subsystem.RemoveNamespace] and then [Subsystem.AddNamespace].
	NamespaceFailed
	// HostRefused reports that there was no room for a host. Err names the limit,
	// and wraps [syscall.ENOMEM], or the error of the device or drive that ran short.
	// The host got Controller Busy, or Operation Denied at the end of its
	// authentication. If Host is empty, its queue was rejected before Connect. In
	// each case it may try again.
	HostRefused
)

// String describes the kind in two words.
func (k EventKind) String() string {
	if k < HostConnected || k > HostRefused {
		return fmt.Sprintf("EventKind(%d)", int(k))
	}
	return [...]string{"host connected", "host disconnected", "namespace failed", "host refused"}[k-HostConnected]
}

// An Event is a change in a server that its owner did not make.
type Event struct {
	Kind EventKind
	// Subsystem is the one concerned. It is empty for discovery, and from a [Target].
	Subsystem fabrics.NQN

	// For HostConnected, HostDisconnected and HostRefused.
	Host         fabrics.Host
	RemoteAddr   netip.AddrPort
	ControllerID uint16
	Proof        fabrics.Proof // how the host proved its name on the admin queue, if it did

	// For NamespaceFailed, with its defaults filled in.
	Namespace Namespace

	Err error
}

// Watch yields the hosts that are connected and the namespaces that have failed,
// and then each change. Any number of watchers may run. One that reads slowly
// holds nothing up and ends on the right state, but does not hear of a host that
// came and went meanwhile. Of the refusals, the last 64 are kept for it.
//
// An error says that a listener has stopped, or that a drive could not be fenced,
// in which case its commands stay held and the server keeps trying. The sequence
// goes on. It ends silently when ctx is done, and with [net.ErrClosed] after Close.
func (srv *Server) Watch(ctx context.Context) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		var seen view
		for {
			srv.mu.Lock()
			now, changed, closed := srv.view(), srv.changed.Changed(), srv.closed
			events, errs := now.since(seen)
			srv.mu.Unlock()
			seen = now
			for _, e := range events {
				if ctx.Err() != nil || !yield(e, nil) {
					return
				}
			}
			if closed {
				errs = append(errs, errClosed)
			}
			for _, err := range errs {
				if ctx.Err() != nil || !yield(Event{}, err) {
					return
				}
			}
			if closed {
				return
			}
			select {
			case <-changed:
			case <-ctx.Done():
				return
			}
		}
	}
}

const maxRefusals = 64

// reportRefusal needs srv.mu.
func (srv *Server) reportRefusal(e Event) {
	e.Kind = HostRefused
	srv.refusals = append(srv.refusals[max(0, len(srv.refusals)+1-maxRefusals):], &e)
	srv.changed.Notify()
}

// A view is what a watcher knows.
type view struct {
	controllers []*controller
	failed      []*namespace
	refusals    []*Event
	unfenced    []*backend
	listenErrs  []error
}

// view needs srv.mu.
func (srv *Server) view() view {
	v := view{failed: slices.Clone(srv.failed), refusals: srv.refusals, listenErrs: srv.listenErrs}
	for _, c := range srv.io.controllers {
		if c.open {
			v.controllers = append(v.controllers, c)
		}
	}
	slices.SortFunc(v.controllers, func(a, b *controller) int { return cmp.Compare(a.id, b.id) })
	for _, b := range srv.backends {
		if b.fenceErr != nil {
			v.unfenced = append(v.unfenced, b)
		}
	}
	return v
}

// since returns what has changed from old to v. It needs srv.mu.
func (v view) since(old view) (events []Event, errs []error) {
	for _, c := range missing(old.controllers, v.controllers) {
		events = append(events, c.event(HostDisconnected))
	}
	for _, c := range missing(v.controllers, old.controllers) {
		events = append(events, c.event(HostConnected))
	}
	for _, ns := range missing(v.failed, old.failed) {
		events = append(events, Event{Kind: NamespaceFailed, Subsystem: ns.sub.cfg.NQN, Namespace: ns.Namespace, Err: ns.err})
	}
	for _, e := range missing(v.refusals, old.refusals) {
		events = append(events, *e)
	}
	for _, b := range missing(v.unfenced, old.unfenced) {
		errs = append(errs, b.fenceErr)
	}
	return events, append(errs, v.listenErrs[len(old.listenErrs):]...)
}

// missing returns the values of a that b lacks, in order.
func missing[T comparable](a, b []T) []T {
	has := make(map[T]bool, len(b))
	for _, v := range b {
		has[v] = true
	}
	return slices.DeleteFunc(slices.Clone(a), func(v T) bool { return has[v] })
}

func (c *controller) event(kind EventKind) Event {
	e := Event{Kind: kind, Host: c.host, RemoteAddr: c.admin.qp.RemoteAddr(), ControllerID: c.id, Proof: c.proof, Err: c.cause}
	if !c.isDiscovery() {
		e.Subsystem = c.sub.cfg.NQN
	}
	return e
}
