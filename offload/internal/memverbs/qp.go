package memverbs

import (
	"syscall"

	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

type qp struct {
	dev     *device
	srq     *srq
	num     uint32
	failed  func(error)
	last    func() // QPAttr.LastReceive
	peer    *qp
	sends   fifo[verbs.SendWR]
	blocked bool
	broken  bool
}

// newQP needs the network's lock.
func (d *device) newQP(attr verbs.QPAttr) *qp {
	q := &qp{dev: d, srq: attr.SRQ.(*srq), num: d.net.next(), failed: attr.Failed, last: attr.LastReceive}
	q.sends.items = make([]verbs.SendWR, attr.Sends)
	return q
}

func (q *qp) Num() uint32 { return q.num }

func (q *qp) Bind(_ verbs.MR, b []byte) (verbs.MR, error) {
	return q.dev.add(&region{b: b, remote: true, window: true}), nil
}

func (q *qp) PostSend(wrs []verbs.SendWR) error {
	q.dev.net.mu.Lock()
	defer q.dev.net.mu.Unlock()
	for _, wr := range wrs {
		if !q.sends.push(wr) {
			return syscall.ENOMEM
		}
	}
	q.run()
	return nil
}

// run executes posted work in order, until a message finds no receive buffer.
func (q *qp) run() {
	for q.sends.n > 0 {
		wr, status := q.sends.front(), verbs.Flushed
		if !q.broken {
			if to := q.peer.srq; wr.Op != verbs.Write && wr.Op != verbs.Read && !q.peer.broken && to.receives.n == 0 {
				if !q.blocked {
					q.blocked = true
					to.blocked = append(to.blocked, q)
				}
				return
			}
			status = q.execute(wr)
		}
		if wr.Signaled || status != verbs.Success {
			q.srq.complete(verbs.Completion{ID: wr.ID, QP: q.num, Status: status})
		}
		q.sends.pop()
		if status != verbs.Success {
			q.fail(status)
		}
	}
}

func (q *qp) execute(wr *verbs.SendWR) verbs.Status {
	local, ok := wr.Data[:], true
	if !wr.Inline {
		local, ok = q.dev.resolve(wr.LKey, wr.Addr, wr.Len, false)
	}
	switch {
	case !ok:
		return verbs.LocalProtection
	case q.peer.broken:
		return verbs.RetryExceeded
	case wr.Op <= verbs.SendInvalidate:
		return q.peer.receive(wr, local)
	}
	remote, ok := q.peer.dev.resolve(wr.RKey, wr.Remote, wr.Len, true)
	switch {
	case !ok:
		q.peer.fail(verbs.RemoteAccess)
		return verbs.RemoteAccess
	case wr.Op == verbs.Read:
		copy(local, remote)
	default:
		copy(remote, local)
	}
	if to := q.peer.srq; wr.Op == verbs.WriteImmediate {
		to.complete(verbs.Completion{ID: to.receives.pop().ID, QP: q.peer.num, Len: wr.Len, Written: true})
	}
	return verbs.Success
}

// receive takes a message and returns the status for its sender.
func (q *qp) receive(wr *verbs.SendWR, msg []byte) verbs.Status {
	recv := q.srq.receives.pop()
	wc := verbs.Completion{ID: recv.ID, QP: q.num, Len: uint32(len(msg))}
	buf, ok := q.dev.resolve(recv.LKey, recv.Addr, recv.Len, false)
	switch window := q.dev.regions[wr.RKey]; {
	case !ok:
		wc.Status = verbs.LocalProtection
	case len(msg) > len(buf):
		wc.Status = verbs.LocalLength
	case wr.Op == verbs.Send:
	case window == nil || !window.window:
		wc.Status = verbs.LocalProtection
	default:
		delete(q.dev.regions, wr.RKey)
		wc.Invalidated = wr.RKey
	}
	if wc.Status != verbs.Success {
		q.srq.complete(wc)
		q.fail(wc.Status)
		return verbs.RemoteInvalid
	}
	copy(buf, msg)
	q.srq.complete(wc)
	return verbs.Success
}

// fail moves q to the error state and tells its owner.
func (q *qp) fail(err error) {
	if q.broken {
		return
	}
	q.dev.callbacks.Go(func() { q.failed(err) })
	q.flush()
}

// flush moves q to the error state.
func (q *qp) flush() {
	if !q.broken && q.last != nil {
		q.last()
	}
	q.broken = true
	q.run()
}

func (q *qp) Disconnect() {
	q.dev.net.mu.Lock()
	defer q.dev.net.mu.Unlock()
	q.flush()
	if q.peer != nil {
		q.peer.fail(verbs.ErrDisconnected)
	}
}

func (q *qp) Close() error {
	q.Disconnect()
	return nil
}
