package target

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"maps"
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
	// [Target.RemoveNamespace] and then [Target.AddNamespace].
	NamespaceFailed
)

// String describes the kind in two words.
func (k EventKind) String() string {
	if k < HostConnected || k > NamespaceFailed {
		return fmt.Sprintf("EventKind(%d)", int(k))
	}
	return [...]string{"host connected", "host disconnected", "namespace failed"}[k-HostConnected]
}

// An Event is a change in a target that its owner did not make.
type Event struct {
	Kind EventKind

	// For HostConnected and HostDisconnected.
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
// came and went meanwhile.
//
// An error says that a listener has stopped, or that a drive could not be fenced,
// in which case its commands stay held and the target keeps trying. The sequence
// goes on. It ends silently when ctx is done, and with [net.ErrClosed] after Close.
func (t *Target) Watch(ctx context.Context) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		var seen view
		for {
			t.mu.Lock()
			now, changed, closed := t.view(), t.changed.Changed(), t.closed
			events, errs := now.since(seen)
			t.mu.Unlock()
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

// A view is what a watcher knows.
type view struct {
	controllers map[uint16]*controller
	failed      map[uint32]*namespace
	unfenced    map[*backend]bool
	listenErrs  []error
}

// view needs t.mu.
func (t *Target) view() view {
	v := view{maps.Clone(t.io.controllers), maps.Clone(t.namespaces), make(map[*backend]bool), t.listenErrs}
	maps.DeleteFunc(v.controllers, func(_ uint16, c *controller) bool { return !c.open })
	maps.DeleteFunc(v.failed, func(_ uint32, ns *namespace) bool { return ns.err == nil })
	for _, b := range t.backends {
		if b.fenceErr != nil {
			v.unfenced[b] = true
		}
	}
	return v
}

// since returns what has changed from old to v. It needs t.mu.
func (v view) since(old view) (events []Event, errs []error) {
	for _, c := range missing(old.controllers, v.controllers) {
		events = append(events, c.event(HostDisconnected))
	}
	for _, c := range missing(v.controllers, old.controllers) {
		events = append(events, c.event(HostConnected))
	}
	for _, ns := range missing(v.failed, old.failed) {
		events = append(events, Event{Kind: NamespaceFailed, Namespace: ns.Namespace, Err: ns.err})
	}
	for b := range v.unfenced {
		if !old.unfenced[b] {
			errs = append(errs, b.fenceErr)
		}
	}
	return events, append(errs, v.listenErrs[len(old.listenErrs):]...)
}

// missing returns the values of a that b lacks, in the order of their keys.
func missing[K cmp.Ordered, V comparable](a, b map[K]V) []V {
	var values []V
	for _, k := range slices.Sorted(maps.Keys(a)) {
		if a[k] != b[k] {
			values = append(values, a[k])
		}
	}
	return values
}

func (c *controller) event(kind EventKind) Event {
	return Event{Kind: kind, Host: c.host, RemoteAddr: c.admin.qp.RemoteAddr(), ControllerID: c.id, Proof: c.proof, Err: c.cause}
}
