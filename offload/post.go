package offload

import (
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// This file turns the steps of tasks into work requests.

// maxDataAhead bounds the read data that may overtake a response. It takes about
// 5 µs at 100 Gb/s.
const maxDataAhead = 64 << 10

// A sendBatch collects the work requests of one post. It puts the data of several
// small reads ahead of their responses, so that the host gets those together and
// takes fewer interrupts. All other work keeps its order.
type sendBatch struct {
	wrs   []verbs.SendWR
	held  []verbs.SendWR // follow wrs, and any data that is added to it
	ahead uint32         // bytes of data since held was last moved to wrs
}

func (b *sendBatch) add(wr verbs.SendWR) { b.held = append(b.held, wr) }

func (b *sendBatch) addData(wr verbs.SendWR) {
	if b.ahead+wr.Len > maxDataAhead {
		b.settle()
	}
	b.wrs, b.ahead = append(b.wrs, wr), b.ahead+wr.Len
}

func (b *sendBatch) settle() { b.wrs, b.held, b.ahead = append(b.wrs, b.held...), b.held[:0], 0 }

// take empties b. The result is valid until b is used again.
func (b *sendBatch) take() []verbs.SendWR {
	b.settle()
	wrs := b.wrs
	b.wrs = wrs[:0]
	return wrs
}

// post posts as much of qp's work as its send queue has room for, in one call.
func (s *SRQ) post(qp *QP) error {
	if !qp.canPost() {
		return nil
	}
	for qp.canPost() {
		t := qp.ready.pop()
		t.posts = 1
		var last verbs.SendWR
		switch t.step {
		case stepFetch:
			last = s.stagingWR(t, verbs.Read)
		case stepTransfer:
			last = t.transfer
		case stepRespond:
			if t.pages > 0 && t.status == nvme.StatusSuccess && !t.isWrite() {
				s.batch.addData(s.stagingWR(t, verbs.Write))
				t.posts++
			}
			last = responseWR(t)
		}
		qp.credits -= t.posts
		qp.posted.push(t)
		// Nothing waits for an offloaded response, so one completion serves a batch.
		t.signaled = t.step != stepRespond || t.finished != nil || !qp.canPost()
		if t.signaled {
			last.ID, last.Signaled = idTask, true
		}
		s.batch.add(last)
	}
	return qp.hw.PostSend(s.batch.take())
}

// canPost reports whether qp has a step to post, and room for it.
func (qp *QP) canPost() bool {
	const mostPerStep = 2
	return !qp.ready.empty() && qp.credits >= mostPerStep
}

func (s *SRQ) stagingWR(t *task, op verbs.Op) verbs.SendWR {
	return verbs.SendWR{
		Op:     op,
		Addr:   verbs.Addr(s.stagingOf(t)),
		LKey:   s.cfg.Staging.lkey,
		Len:    t.sgl.Len,
		Remote: t.sgl.Addr,
		RKey:   t.sgl.Key,
	}
}

// responseWR builds t's response. Offloaded or not, every response passes here
// in the order of sending, so the head that the host sees never goes back.
func responseWR(t *task) verbs.SendWR {
	qp := t.qp
	qp.head = uint16((int(qp.head) + 1) % qp.depth)
	wr := verbs.SendWR{
		Op:     verbs.Send,
		Inline: true,
		Len:    nvme.CQESize,
		Data:   nvme.NewCQE(t.sqe.CID(), qp.id, qp.head, t.status, t.result),
	}
	if t.sgl.Type == nvme.SGLKeyedInvalidate && t.sgl.Len > 0 {
		wr.Op, wr.RKey = verbs.SendInvalidate, t.sgl.Key
	}
	return wr
}
