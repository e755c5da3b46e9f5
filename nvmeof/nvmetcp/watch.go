package nvmetcp

import (
	"context"
	"fmt"
	"iter"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/wait"
)

// An Event is a controller's notice that a log has changed.
type Event struct {
	Kind EventKind
}

// An EventKind says what an [Event] reports.
type EventKind uint8

// The kinds of event. More may be added.
const (
	LogChanged     EventKind = iota + 1 // call [Client.ReadLog]
	HostLogChanged                      // call [Client.ReadHostLog]
)

// String describes the kind in a few words.
func (k EventKind) String() string {
	switch k {
	case LogChanged:
		return "log changed"
	case HostLogChanged:
		return "host log changed"
	}
	return fmt.Sprintf("event(%d)", uint8(k))
}

// A notice is an index into notices.
type notice uint8

const (
	logNotice notice = iota
	hostLogNotice
)

// notices gives the wire form of each kind of event.
var notices = [...]struct {
	kind  EventKind
	event nvme.Event
	mask  nvme.EventMask
}{
	logNotice:     {LogChanged, nvme.EventDiscovery, nvme.MaskDiscovery},
	hostLogNotice: {HostLogChanged, nvme.EventHostDiscovery, nvme.MaskHostDiscovery},
}

// noticeOf returns the notice that concerns a discovery log.
func noticeOf(id nvme.LogID) notice {
	if id == nvme.LogHostDiscovery {
		return hostLogNotice
	}
	return logNotice
}

// eventCounts holds a number for each notice.
type eventCounts [len(notices)]uint64

// changes counts a client's events, so that a watcher can be slow or late and
// still miss none.
type changes struct {
	changed wait.Signal

	mu    sync.Mutex
	total eventCounts
	read  eventCounts        // the totals when the last good read of each log began
	known [len(notices)]bool // the log has been read
}

func (c *changes) add(e notice) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.total[e]++
	c.changed.Notify()
}

// interrupt counts an event for each log that has been read, since one may have
// been missed between two connections.
func (c *changes) interrupt() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for e, known := range c.known {
		if known {
			c.total[e]++
		}
	}
	c.changed.Notify()
}

func (c *changes) heard() eventCounts {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.total
}

func (c *changes) markRead(e notice, heard eventCounts) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.read[e], c.known[e] = max(c.read[e], heard[e]), true
}

// next takes an event that is not yet counted in seen, if there is one.
func (c *changes) next(seen *eventCounts, last notice) (notice, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range notice(len(notices)) {
		// In turn, so that a busy log cannot hide the other.
		if e := (last + 1 + i) % notice(len(notices)); seen[e] < c.total[e] {
			seen[e] = c.total[e]
			return e, true
		}
	}
	return last, false
}

// Watch yields an event when a log changes, starting with any change since that
// log was last read. A controller sends no further event for a log until it has
// been read, so one event may stand for many changes.
//
// The sequence ends silently when ctx is done, and otherwise with an error: that
// of [Client.Err], or [errors.ErrUnsupported] unless [ControllerInfo.Persistent].
// A controller that takes the request for events and never answers it looks like
// one whose log is steady; [Client.PollLog] tells them apart.
func (c *Client) Watch(ctx context.Context) iter.Seq2[Event, error] { return c.watch(ctx, nil) }

// watch is Watch, and also yields the zero Event at each tick.
func (c *Client) watch(ctx context.Context, tick <-chan time.Time) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		c.changes.mu.Lock()
		seen := c.changes.read
		c.changes.mu.Unlock()
		for e := hostLogNotice; ctx.Err() == nil; {
			wake, err := c.changes.changed.Changed(), c.Err()
			if err == nil && !c.Controller().Persistent {
				err = c.unsupported("change events on this connection")
			}
			if err != nil {
				yield(Event{}, err)
				return
			}
			var found bool
			if e, found = c.changes.next(&seen, e); found {
				if !yield(Event{notices[e].kind}, nil) {
					return
				}
				continue
			}
			select {
			case <-tick:
				if !yield(Event{}, nil) {
					return
				}
			case <-wake:
			case <-ctx.Done():
			case <-c.Done():
			}
		}
	}
}
