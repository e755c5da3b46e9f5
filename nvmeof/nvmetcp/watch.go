package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"sync"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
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
	supported nvme.EventMask

	mu    sync.Mutex
	total eventCounts
	read  eventCounts   // the totals when the last good read of each log began
	wake  chan struct{} // closed by the next event; nil if nobody waits
}

func (c *changes) add(e notice) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.total[e]++
	if c.wake != nil {
		close(c.wake)
		c.wake = nil
	}
}

func (c *changes) heard() eventCounts {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.total
}

func (c *changes) markRead(e notice, heard eventCounts) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.read[e] = max(c.read[e], heard[e])
}

// next takes an event that is not yet counted in seen. If there is none, it
// returns a channel that is closed when there may be.
func (c *changes) next(seen *eventCounts, last notice) (notice, <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range notice(len(notices)) {
		// In turn, so that a busy log cannot hide the other.
		if e := (last + 1 + i) % notice(len(notices)); seen[e] < c.total[e] {
			seen[e] = c.total[e]
			return e, nil
		}
	}
	if c.wake == nil {
		c.wake = make(chan struct{})
	}
	return last, c.wake
}

// Watch yields an event when a log changes, starting with any change since that
// log was last read. A controller sends no further event for a log until it has
// been read, so one event may stand for many changes.
//
// The sequence ends silently when ctx is done, and otherwise with an error: that
// of [Client.Err], or [errors.ErrUnsupported] unless [ControllerInfo.Persistent].
func (c *Client) Watch(ctx context.Context) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		if !c.controller.Persistent {
			yield(Event{}, fmt.Errorf("nvmetcp: the connection to %v has no change events: %w", c.addr, errors.ErrUnsupported))
			return
		}
		c.changes.mu.Lock()
		seen := c.changes.read
		c.changes.mu.Unlock()
		for e := hostLogNotice; ctx.Err() == nil; {
			if err := c.Err(); err != nil {
				yield(Event{}, err)
				return
			}
			var wake <-chan struct{}
			if e, wake = c.changes.next(&seen, e); wake == nil {
				if !yield(Event{notices[e].kind}, nil) {
					return
				}
				continue
			}
			select {
			case <-wake:
			case <-ctx.Done():
			case <-c.Done():
			}
		}
	}
}

// persist starts the keep-alives and enables the events.
func (c *Client) persist(ctx context.Context) error {
	if c.cfg.KeepAlive == 0 {
		return nil
	}
	c.queue.wg.Go(c.keepAlive)
	if c.changes.supported&nvme.MaskDiscovery == 0 {
		return nil
	}
	enable := nvme.SetFeature(nvme.FeatureEvents, uint32(c.changes.supported))
	if _, err := c.queue.do(ctx, &command{name: "Set Features", sqe: enable}); err != nil {
		return unlessRefused(err)
	}
	c.controller.Persistent = true
	c.queue.wg.Go(c.listen)
	return nil
}

// keepAlive runs whatever KAS says: some controllers report no timer and still
// drop a silent host.
func (c *Client) keepAlive() {
	ticker := time.NewTicker(c.cfg.KeepAlive / 2)
	defer ticker.Stop()
	for {
		select {
		case <-c.Done():
			return
		case <-ticker.C:
		}
		// Even a refusal shows that the controller is there, and silence ends
		// the connection by itself.
		_, err := c.queue.await(&command{name: "Keep Alive", sqe: nvme.NewSQE(nvme.OpKeepAlive)})
		if errors.Is(err, nvme.StatusKeepAliveExpired) {
			c.queue.fail(err)
		}
	}
}

// listen keeps one Asynchronous Event Request outstanding. A connection that
// can no longer report changes is ended, or its watchers would wait for ever.
func (c *Client) listen() {
	for {
		cmd := &command{name: "Asynchronous Event Request", sqe: nvme.NewSQE(nvme.OpAsyncEvent), untimed: true}
		result, err := c.queue.await(cmd)
		if err != nil {
			c.queue.fail(err)
			return
		}
		for e, n := range notices {
			if uint16(result) == uint16(n.event) { // the type and information
				c.changes.add(notice(e))
			}
		}
	}
}
