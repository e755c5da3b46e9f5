package offload

import (
	"fmt"
	"net"
	"runtime"
	"slices"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// The engine is an SRQ's data path, for both providers. It has no thread of its
// own: whichever goroutine has an event (completions, a drive's interrupt, a method
// call) takes the SRQ's lock, moves tasks between queues, and calls unlock, which
// hands all work that has become possible to the device and the drives in batches.
// Nothing on this path allocates once the free list has grown.
type engine struct {
	staging pagePool // empty unless the software provider offloads
	free    queue    // of tasks
	dirty   []*QP    // may have work to post
	recvs   []verbs.RecvWR
	batch   sendBatch
	wcs     [64]verbs.Completion
	turn    int // which back end has first pick of staging
}

// Work request IDs. Those from idReceive up name a receive buffer. Sends need
// no more: each queue pair completes them in order.
const (
	idUnsignaled = iota
	idTask
	idDrain
	idReceive
)

// yieldPeriod is how often a busy SRQ passes through Go's scheduler. A goroutine
// that only ever blocks in C seems to the runtime to run without end. After 10 ms
// the runtime takes its processor away, and then wakes its monitor thread every
// 20 µs for the next 50 times. Yielding first costs one wake-up.
const yieldPeriod = 5 * time.Millisecond

// serve handles the completion queue until it is shut down.
func (s *SRQ) serve() {
	defer close(s.served)
	var err error
	var spin spinner
	yielded := time.Now()
	for armed := false; err == nil; {
		s.mu.Lock()
		n := s.poll()
		if len(s.recvs) > 0 {
			spin.received()
		}
		// While a drive has commands, its own threads need the processor and the lock.
		spinning := n == 0 && !slices.ContainsFunc(s.backends, waitsForDrive) && spin.again()
		err = s.err
		s.unlock()
		switch {
		case n > 0 || spinning || err != nil:
			if time.Since(yielded) > yieldPeriod {
				runtime.Gosched()
				yielded = time.Now()
			}
		case !armed: // and then poll once more, for what came in between
			armed, err = true, s.hw.Arm()
		default:
			armed, err = false, s.hw.Wait()
		}
	}
	s.mu.Lock()
	if !s.closed {
		s.fail(err)
	}
	s.unlock()
}

func waitsForDrive(b *Backend) bool { return b.drive != nil && b.drive.outstanding() }

// fail stops all queue pairs, because the SRQ itself no longer works.
func (s *SRQ) fail(err error) {
	if s.err == nil {
		s.err = errorf(net.ErrClosed, "the SRQ has failed (%v)", err)
	}
	for _, qp := range s.qps {
		qp.fail(err)
	}
}

// poll handles one batch of completions and returns its size.
func (s *SRQ) poll() int {
	n, err := s.hw.Poll(s.wcs[:])
	if err != nil {
		s.fail(err)
		return 0
	}
	for _, wc := range s.wcs[:n] {
		if qp := s.qps[wc.QP]; qp != nil {
			s.complete(qp, wc)
		}
		if wc.ID >= idReceive {
			s.repost(int(wc.ID - idReceive))
		}
	}
	return n
}

// pollAll handles every completion that exists. It ends because nothing is
// posted meanwhile.
func (s *SRQ) pollAll() {
	for n := len(s.wcs); n == len(s.wcs); {
		n = s.poll()
	}
}

func (s *SRQ) complete(qp *QP, wc verbs.Completion) {
	switch {
	case wc.ID == idDrain:
		close(qp.drained)
	case wc.Status != verbs.Success:
		qp.fail(wc.Status)
	case wc.Written: // the buffer holds an older capsule, perhaps another host's
		qp.fail(fmt.Errorf("an RDMA WRITE with immediate data is no capsule: %w", syscall.EPROTO))
	case wc.ID >= idReceive:
		if qp.err == nil {
			s.receive(qp, s.capsule(int(wc.ID - idReceive))[:wc.Len])
		}
	case wc.ID == idTask:
		// A queue pair completes its work in order, so the steps before are done too.
		for signaled := false; !signaled; {
			t := qp.posted.pop()
			signaled = t.signaled
			s.finishStep(t)
		}
	}
}

func (s *SRQ) capsule(i int) []byte {
	return s.capsules.span.Memory.b[i*s.stride:][:s.cfg.CapsuleSize]
}

func (s *SRQ) repost(i int) {
	b := s.capsule(i)
	s.recvs = append(s.recvs, verbs.RecvWR{
		ID: idReceive + uint64(i), Addr: verbs.Addr(b), Len: uint32(len(b)), LKey: s.capsules.lkey,
	})
}

// receive takes a command capsule, which is valid only during the call.
func (s *SRQ) receive(qp *QP, capsule []byte) {
	switch {
	case len(capsule) < nvme.SQESize:
		qp.fail(fmt.Errorf("a capsule of %d bytes holds no command: %w", len(capsule), syscall.EPROTO))
		return
	case qp.live == cap(qp.passed):
		qp.fail(fmt.Errorf("more than %d commands on a queue of %d: %w", qp.live, qp.depth, syscall.EPROTO))
		return
	}
	qp.live++
	sqe := (*nvme.SQE)(capsule)
	data := capsule[min(nvme.SQESize+s.cfg.DataOffset, len(capsule)):]
	if qp.enabled && s.cfg.Ops.offloads(sqe) && !s.diverted[sqe.NSID()] {
		s.offload(qp, sqe, data)
		return
	}
	qp.stats.Passed++
	qp.passed <- newCommand(qp, sqe, data)
}

func (s *SRQ) finishStep(t *task) {
	qp := t.qp
	qp.credits += t.posts
	if !qp.ready.empty() {
		s.markDirty(qp)
	}
	if t.step == stepRespond {
		qp.live--
	}
	switch {
	case t.finished != nil:
		t.finished <- struct{}{}
	case t.step == stepFetch:
		t.ns.backend.drive.fetched(t)
	default:
		s.release(t)
	}
}

// schedule queues a step of t for posting, or ends t if its host is gone.
func (s *SRQ) schedule(t *task, step step) {
	if t.qp.err != nil {
		s.release(t)
		return
	}
	t.step = step
	t.qp.ready.push(t)
	s.markDirty(t.qp)
}

func (s *SRQ) markDirty(qp *QP) {
	if !qp.dirty {
		qp.dirty = true
		s.dirty = append(s.dirty, qp)
	}
}

// unlock starts all work that can start, and releases s.mu.
func (s *SRQ) unlock() {
	// Receive buffers go first: a response entitles the host to send again.
	if len(s.recvs) > 0 {
		if err := s.hw.PostRecv(s.recvs); err != nil {
			s.fail(err)
		}
		s.recvs = s.recvs[:0]
	}
	for again := true; again; {
		s.turn = (s.turn + 1) % max(len(s.backends), 1)
		for i := range s.backends {
			if d := s.backends[(s.turn+i)%len(s.backends)].drive; d != nil {
				d.advance()
			}
		}
		again = false
		for i, qp := range s.dirty {
			qp.dirty, s.dirty[i] = false, nil
			if err := s.post(qp); err != nil {
				qp.fail(err)
				again = true // that freed staging
			}
		}
		s.dirty = s.dirty[:0]
	}
	s.mu.Unlock()
}
