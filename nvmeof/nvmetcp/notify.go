package nvmetcp

import (
	"sync"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

const (
	maxEventRequests = 4
	allEvents        = nvme.MaskDiscovery | nvme.MaskHostDiscovery
)

// eventState is the part of a session that a change to a log touches. Its lock
// is never held while waiting.
//
// A change is not queued but derived: an event is due while the peer's
// generation is not the current one. So none can be lost, whenever it happens.
type eventState struct {
	mu       sync.Mutex
	enabled  nvme.EventMask
	masked   nvme.EventMask // sent, and the log not yet read
	known    eventCounts    // the last generation that the peer read or was told of
	requests []uint16       // outstanding Asynchronous Event Requests
}

// notify sends the events that are due. It does not wait for the peer.
func (s *session) notify() { s.updateEvents(func(*eventState) {}) }

// updateEvents applies change and sends the events that are then due, each from
// a goroutine of its own so that a stalled peer holds up no other.
func (s *session) updateEvents(change func(*eventState)) {
	e := &s.events
	e.mu.Lock()
	defer e.mu.Unlock()
	change(e)
	current := s.srv.generations()
	for i, n := range notices {
		if len(e.requests) == 0 || e.enabled&^e.masked&n.mask == 0 || e.known[i] == current[i] {
			continue
		}
		cid := e.requests[len(e.requests)-1]
		e.requests = e.requests[:len(e.requests)-1]
		e.masked |= n.mask
		e.known[i] = current[i]
		s.srv.events.Add(1)
		// A write that fails closes the connection, which the reader notices.
		s.srv.wg.Go(func() { _ = s.complete(cid, nvme.StatusSuccess, uint64(n.event)) })
	}
}

// resetEvents gives events the state of a new controller. Asking for a
// persistent connection enables changes to the discovery log (§3.1.3.3).
func (s *session) resetEvents() {
	s.updateEvents(func(e *eventState) {
		e.enabled, e.masked, e.requests, e.known = 0, 0, nil, s.srv.generations()
		if s.peer.Persistent {
			e.enabled = nvme.MaskDiscovery
		}
	})
}

func (s *session) enableEvents(mask nvme.EventMask) {
	s.updateEvents(func(e *eventState) { e.enabled = mask })
}

func (s *session) enabledEvents() nvme.EventMask {
	s.events.mu.Lock()
	defer s.events.mu.Unlock()
	return s.events.enabled
}

// awaitEvent performs Asynchronous Event Request, which completes when there is
// an event.
func (s *session) awaitEvent(sqe *nvme.SQE) error {
	var room bool
	s.updateEvents(func(e *eventState) {
		if room = len(e.requests) < maxEventRequests; room {
			e.requests = append(e.requests, sqe.CID())
		}
	})
	if !room {
		return s.refuse(sqe, nvme.StatusEventLimit)
	}
	return nil
}

func (s *session) isMasked(event notice) bool {
	s.events.mu.Lock()
	defer s.events.mu.Unlock()
	return s.events.masked&notices[event].mask != 0
}

// rearm allows the next event for a log, whose header the peer last read at the
// given generation.
func (s *session) rearm(event notice, generation uint64) {
	s.updateEvents(func(e *eventState) {
		e.masked &^= notices[event].mask
		e.known[event] = max(e.known[event], generation)
	})
}
