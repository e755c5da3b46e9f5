package offload

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// A QP is the target's end of a connected queue pair, which carries one NVMe
// submission queue and its completion queue.
type QP struct {
	srq     *SRQ
	hw      verbs.QP
	num     uint32
	id      uint16
	depth   int
	remote  netip.AddrPort
	passed  chan *Command // has room for every command that may be live
	done    chan struct{} // closed when err is set
	made    chan struct{} // closed when Accept no longer uses hw
	emptied chan struct{} // closed when the device says that hw takes no more receive buffers
	drained chan struct{} // closed when the drain marker completes
	settled chan struct{} // closed when err is set and atDrives is 0
	close   func() error

	accepted bool // valid once made is closed

	transferMu sync.Mutex // gives one Command at a time the use of bounce
	bounce     *Region

	// Guarded by srq.mu.
	err      error
	enabled  bool
	live     int    // commands received whose response is not yet delivered
	atDrives int    // commands that drives have
	head     uint16 // of the submission queue
	credits  int    // free entries in the send queue
	ready    queue  // commands with work to post
	posted   queue  // commands with work posted, in order
	dirty    bool   // in srq.dirty
	stats    Stats
}

const (
	bounceSize = 32 << 10
	// A host sees a response before the target sees its delivery, so more than
	// Depth commands may be live through no fault of the host.
	liveFactor   = 4
	drainTimeout = time.Second
)

// newQP makes a queue pair for req. The caller must close its channel made.
func (s *SRQ) newQP(req verbs.Request, cfg QPConfig) (*QP, error) {
	bounce, err := s.dev.allocRegion(bounceSize)
	if err != nil {
		return nil, err
	}
	qp := &QP{
		srq:     s,
		id:      cfg.QueueID,
		depth:   cfg.Depth,
		remote:  req.RemoteAddr(),
		passed:  make(chan *Command, liveFactor*cfg.Depth),
		done:    make(chan struct{}),
		made:    make(chan struct{}),
		emptied: make(chan struct{}),
		drained: make(chan struct{}),
		settled: make(chan struct{}),
		bounce:  bounce,
		credits: s.sends - 1, // one entry is kept for the drain marker
	}
	qp.close = sync.OnceValue(qp.destroy)
	if err := s.attach(qp, req, cfg.PrivateData); err != nil {
		return nil, errors.Join(err, bounce.Close())
	}
	track(s.dev, s.dev.qps, qp)
	return qp, nil
}

func (s *SRQ) attach(qp *QP, req verbs.Request, private []byte) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.usable(); err != nil {
		return err
	}
	if len(s.qps) == s.cfg.MaxQPs {
		return errorf(syscall.ENOMEM, "the SRQ has its %d queue pairs (MaxQPs)", s.cfg.MaxQPs)
	}
	qp.hw, err = req.CreateQP(verbs.QPAttr{
		SRQ: s.hw, Sends: s.sends, PrivateData: private,
		Failed: func(err error) {
			s.mu.Lock()
			defer s.unlock()
			qp.fail(err)
		},
		LastReceive: sync.OnceFunc(func() {
			s.dev.tellsLastReceive.Store(true)
			close(qp.emptied)
		}),
	})
	if err != nil {
		return errorf(err, "create a queue pair for %v", qp.remote)
	}
	qp.num = qp.hw.Num()
	s.qps[qp.num] = qp
	return nil
}

// RemoteAddr returns the host's address.
func (qp *QP) RemoteAddr() netip.AddrPort { return qp.remote }

// EnableOffload lets the provider serve the SRQ's operations from now on. Call
// it once the Connect command has been checked, and before responding to that:
// the provider itself does not look for Connect. The error is [syscall.EINVAL]
// if the queue pair has no SRQ.
func (qp *QP) EnableOffload() error { return qp.setOffload(true) }

// DisableOffload leaves all later commands to [QP.Receive]. Those that the
// provider has taken run to their end.
func (qp *QP) DisableOffload() error { return qp.setOffload(false) }

func (qp *QP) setOffload(on bool) error {
	s := qp.srq
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case qp.err != nil:
		return qp.err
	case !s.isNVMf():
		return errorf(syscall.EINVAL, "a queue pair without an SRQ cannot be offloaded")
	case s.dev.native == nil:
		qp.enabled = on
	default:
		if err := s.dev.native.SetQP(qp.hw, on); err != nil {
			return errorf(err, "set offload on the queue pair of %v", qp.remote)
		}
	}
	return nil
}

// Receive returns the next command that is not offloaded. Once the queue pair
// has failed, the host has left or Close has been called, it returns the reason.
func (qp *QP) Receive(ctx context.Context) (*Command, error) {
	if err := qp.stopped(); err != nil {
		return nil, err
	}
	select {
	case c := <-qp.passed:
		return c, nil
	case <-qp.done:
		return nil, qp.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// stopped returns qp.err without needing the lock.
func (qp *QP) stopped() error {
	select {
	case <-qp.done:
		return qp.err
	default:
		return nil
	}
}

// Close disconnects the host and destroys the queue pair. It waits at most 2 s
// for the device to give back its receive buffers. It does not wait for
// commands that are at a drive. They keep their staging memory until they end,
// and the software provider holds back later I/O to the blocks that they write.
func (qp *QP) Close() error { return qp.close() }

// Drain waits until the queue pair has failed or been closed, and each of its
// commands has been completed by its drive or fenced by [SRQ.RemoveBackend].
// The native provider cannot see those commands, and does not wait for them.
func (qp *QP) Drain(ctx context.Context) error {
	select {
	case <-qp.settled:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (qp *QP) destroy() error {
	<-qp.made // a watcher may get the queue pair, in an event, before Accept returns
	s := qp.srq
	s.mu.Lock()
	qp.stop(errorf(net.ErrClosed, "the queue pair is closed"))
	s.unlock()
	if qp.accepted { // or else it has received nothing, and in the Reset state cannot be flushed
		qp.awaitCompletions()
	}

	s.mu.Lock()
	err := qp.hw.Close()
	if err == nil {
		s.pollAll() // leave no completion for a queue pair that reuses the number
		for !qp.posted.empty() {
			s.release(qp.posted.pop())
		}
	}
	delete(s.qps, qp.num)
	s.retired.add(qp.stats)
	s.unlock()

	defer forget(s.dev, s.dev.qps, qp)
	s.dev.events.drop(qp, nil)
	if err != nil {
		return errorf(err, "destroy the queue pair of %v", qp.remote)
	}
	qp.transferMu.Lock()
	defer qp.transferMu.Unlock()
	return qp.bounce.Close()
}

// awaitCompletions waits until qp, which has stopped, has returned its receive
// buffers. A device may drop the completions of a destroyed queue pair, and the
// SRQ would lose those buffers for good. The verbs' rule is to wait for the event
// Last WQE Reached, and then for a marker to be flushed.
func (qp *QP) awaitCompletions() {
	wait := func(done <-chan struct{}) {
		select {
		case <-done:
		case <-time.After(drainTimeout):
		}
	}
	s := qp.srq
	if s.dev.tellsLastReceive.Load() {
		wait(qp.emptied)
	}
	s.mu.Lock()
	err := qp.hw.PostSend([]verbs.SendWR{{ID: idDrain, Op: verbs.Write, Signaled: true}})
	s.unlock()
	if err == nil {
		wait(qp.drained)
	}
}

// fail stops qp and reports why. It needs srq.mu.
func (qp *QP) fail(cause error) {
	if qp.err != nil {
		return
	}
	d := qp.srq.dev
	event := Event{Kind: QPFatal, QP: qp, Err: errorf(cause, "queue %d of %v", qp.id, qp.remote)}
	if errors.Is(cause, verbs.ErrDisconnected) {
		event.Kind = Disconnected
	} else {
		d.log.Warn("queue pair failed", "remote", qp.remote, "queue", qp.id, "error", cause)
	}
	d.events.add(event)
	qp.stop(event.Err)
}

// stop ends all work on qp that no device has begun. It needs srq.mu.
func (qp *QP) stop(err error) {
	if qp.err != nil {
		return
	}
	s := qp.srq
	qp.err = err
	close(qp.done)
	if qp.atDrives == 0 {
		close(qp.settled)
	}
	qp.hw.Disconnect()
	for !qp.ready.empty() {
		s.release(qp.ready.pop())
	}
	for _, b := range s.backends {
		if b.drive != nil {
			b.drive.abandon(qp)
		}
	}
}
