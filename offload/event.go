package offload

import (
	"context"
	"fmt"
	"iter"
	"net"
	"slices"
	"sync"

	"github.com/nvmfkit/nvmfkit/internal/wait"
)

// An EventKind says what has failed.
type EventKind int

// The kinds of event.
const (
	// QPFatal reports a transport or protocol error (IBV_EVENT_QP_FATAL). That
	// includes a capsule under 64 bytes or over SRQConfig.CapsuleSize, and an RDMA
	// WRITE with immediate data. Close the queue pair.
	QPFatal EventKind = iota + 1
	// Disconnected reports that the host has left (RDMA_CM_EVENT_DISCONNECTED).
	// Close the queue pair.
	Disconnected
	// PCIError reports that a drive is gone, or has completed a command that it
	// did not have (IBV_EVENT_NVME_PCI_ERR). Unmap its namespaces and remove the
	// back end; until then its commands are held.
	PCIError
	// Timeout reports that a command outlasted BackendConfig.Timeout
	// (IBV_EVENT_NVME_TIMEOUT). Act as for PCIError.
	Timeout
)

// String describes the kind in a word or two.
func (k EventKind) String() string {
	if k < QPFatal || k > Timeout {
		return fmt.Sprintf("EventKind(%d)", int(k))
	}
	return [...]string{"QP fatal", "disconnected", "PCI error", "timeout"}[k-QPFatal]
}

// An Event reports that a queue pair or a back end has stopped working for
// good. Each of them has at most one.
type Event struct {
	Kind    EventKind
	QP      *QP      // for QPFatal and Disconnected
	Backend *Backend // for PCIError and Timeout
	Err     error    // the cause
}

// Watch yields the device's events in order. An event is kept until its queue
// pair is closed or its back end removed, and each watcher sees all that are
// kept, however late it starts or slowly it reads.
//
// The sequence ends silently when ctx is done, and with [net.ErrClosed] when
// the device is closed.
func (d *Device) Watch(ctx context.Context) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		for seen := uint64(0); ctx.Err() == nil; {
			next, changed, err := d.events.after(seen)
			switch {
			case err != nil:
				yield(Event{}, err)
				return
			case changed != nil:
				select {
				case <-changed:
				case <-ctx.Done():
				}
			case !yield(next.Event, nil):
				return
			default:
				seen = next.seq
			}
		}
	}
}

type loggedEvent struct {
	Event
	seq uint64
}

// An eventLog holds the events of the objects that still exist.
type eventLog struct {
	mu      sync.Mutex
	events  []loggedEvent
	seq     uint64
	changed wait.Signal
	closed  bool
}

// after returns the first event after seq, or else a channel to wait on.
func (l *eventLog) after(seq uint64) (loggedEvent, <-chan struct{}, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return loggedEvent{}, nil, errorf(net.ErrClosed, "device is closed")
	}
	if i := slices.IndexFunc(l.events, func(e loggedEvent) bool { return e.seq > seq }); i >= 0 {
		return l.events[i], nil, nil
	}
	return loggedEvent{}, l.changed.Changed(), nil
}

func (l *eventLog) add(e Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.seq++
	l.events = append(l.events, loggedEvent{e, l.seq})
	l.changed.Notify()
}

// drop removes the event of a queue pair or a back end; the other is nil.
func (l *eventLog) drop(qp *QP, b *Backend) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.events = slices.DeleteFunc(l.events, func(e loggedEvent) bool { return e.QP == qp && e.Backend == b })
}

func (l *eventLog) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
	l.changed.Notify()
}
