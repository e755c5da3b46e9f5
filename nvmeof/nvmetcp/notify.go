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
// Changes are not queued. An event is due for as long as the peer's view of a log is
// outdated, so no change can be lost, whenever it happens.
type eventState struct {
	mu       sync.Mutex
	views    [len(notices)]interface{ Outdated() bool } // set by Connect
	enabled  nvme.EventMask
	masked   nvme.EventMask // sent, and the log not yet read
	fresh    nvme.EventMask // sent since the log was last served
	requests []uint16       // outstanding Asynchronous Event Requests
}

// A logConn is a session as one of the logs sees it.
type logConn struct {
	s     *session
	event notice
}

func (c logConn) Outdated() { c.s.updateEvents(func(*eventState) {}) }

func (c logConn) Go(f func()) bool {
	if c.s.enabledEvents()&notices[c.event].mask == 0 {
		return false
	}
	c.s.later(nil, func() error {
		defer c.s.limitFilter()()
		f()
		return nil
	})
	return true
}

// openLogs makes an admitted peer a reader of both logs.
func (s *session) openLogs() {
	s.entries = s.srv.logs.Entries.NewReader(logConn{s, logNotice}, s.peer)
	s.hosts = s.srv.logs.Hosts.NewReader(logConn{s, hostLogNotice}, s.peer)
	s.hosts.ShowNCC() // whoever reads that log knows TP8010
	if s.srv.cfg.NCCForAll {
		s.entries.ShowNCC()
	}
	s.updateEvents(func(e *eventState) { e.views[logNotice], e.views[hostLogNotice] = s.entries, s.hosts })
	s.resetEvents()
}

// updateEvents applies change and sends the events that are then due, each from
// a goroutine of its own so that a stalled peer delays no other.
func (s *session) updateEvents(change func(*eventState)) {
	e := &s.events
	e.mu.Lock()
	defer e.mu.Unlock()
	change(e)
	for i, n := range notices {
		if len(e.requests) == 0 || e.enabled&^e.masked&n.mask == 0 || !e.views[i].Outdated() {
			continue
		}
		cid := e.requests[len(e.requests)-1]
		e.requests = e.requests[:len(e.requests)-1]
		e.masked, e.fresh = e.masked|n.mask, e.fresh|n.mask
		s.srv.events.Add(1)
		// A write that fails closes the connection, which the reader notices.
		s.srv.wg.Go(func() { _ = s.complete(cid, nvme.StatusSuccess, uint64(n.event)) })
	}
}

// resetEvents gives events the state of a new controller. Asking for a
// persistent connection enables changes to the discovery log (§3.1.3.3).
func (s *session) resetEvents() {
	s.updateEvents(func(e *eventState) {
		e.enabled, e.masked, e.requests = 0, 0, nil
		if s.peer.Persistent {
			e.enabled = nvme.MaskDiscovery
		}
	})
	s.entries.Reset()
	s.hosts.Reset()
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

// takeFresh reports whether the event for a log has been sent since the last call.
func (s *session) takeFresh(event notice) (fresh bool) {
	s.updateEvents(func(e *eventState) {
		fresh, e.fresh = e.fresh&notices[event].mask != 0, e.fresh&^notices[event].mask
	})
	return fresh
}

// rearm allows the next event for a log.
func (s *session) rearm(event notice) {
	s.updateEvents(func(e *eventState) { e.masked &^= notices[event].mask })
}
