package offload

import "github.com/nvmfkit/nvmfkit/internal/nvme"

// The files named software*.go are the software provider, which does on the CPU
// what the proposal has the adapter do. This one checks and answers commands.

func softwareCaps() Caps {
	return Caps{
		Ops:               opSets,
		MaxBackends:       1024,
		MaxBackendsPerSRQ: 64,
		MaxNamespaces:     1024,
		MinStagingSize:    minPageSize,
		MaxIOSize:         8 << 20, // the largest power of two that a keyed SGL can describe
		MinQueueDepth:     2,
		MaxQueueDepth:     4096,
		MinCapsuleSize:    nvme.SQESize,
		MaxCapsuleSize:    nvme.SQESize + 16<<10,
		MaxDataOffset:     4096,
	}
}

// offloads reports whether the software provider serves the command itself.
// Fused commands, and a flush of all namespaces, need more than one drive's
// queue can do.
func (o Ops) offloads(sqe *nvme.SQE) bool {
	if sqe.Flags()&nvme.FlagsFuse != 0 {
		return false
	}
	switch sqe.Opcode() {
	case nvme.OpRead:
		return o&OpRead != 0
	case nvme.OpWrite:
		return o&OpWrite != 0
	case nvme.OpFlush:
		return o&OpFlush != 0 && sqe.NSID() != nvme.AllNamespaces
	}
	return false
}

// offload starts a read, write or flush.
func (s *SRQ) offload(qp *QP, sqe *nvme.SQE, data []byte) {
	var t *task
	if s.free.empty() {
		t = new(task)
	} else {
		t = s.free.pop()
	}
	t.qp, t.sqe, t.sgl = qp, *sqe, sqe.SGL()
	if status := s.check(t, data); status != nvme.StatusSuccess {
		s.respond(t, status)
		return
	}
	d := t.ns.backend.drive
	d.waiting.push(t)
	if t.inline == nil {
		return
	}
	// The receive buffer is shared by all hosts, so a task never keeps it.
	if d.admit(); t.inline != nil {
		t.spill = append(t.spill[:0], t.inline...)
		t.inline = t.spill
	}
}

func (s *SRQ) check(t *task, data []byte) nvme.Status {
	inline, status := checkSGL(&t.sqe, data)
	if status != nvme.StatusSuccess {
		return status
	}
	if t.ns = s.namespaces[t.sqe.NSID()]; t.ns == nil {
		t.qp.stats.UnknownNamespace++
		return nvme.StatusInvalidNamespace | nvme.DNR
	}
	var size int64
	if t.sqe.Opcode() != nvme.OpFlush {
		_, blocks := t.sqe.Blocks()
		size = int64(blocks) * int64(t.ns.BlockSize)
	}
	switch {
	case size > int64(s.cfg.MaxIOSize):
		return nvme.StatusInvalidField | nvme.DNR
	case size != int64(t.sgl.Len):
		// With any other length, the host or the drive would get stale staging.
		return nvme.StatusSGLLength | nvme.DNR
	}
	t.inline = inline
	return nvme.StatusSuccess
}

// respond counts an offloaded command and queues its response.
func (s *SRQ) respond(t *task, status nvme.Status) {
	switch stats := &t.qp.stats; {
	case status != nvme.StatusSuccess:
		stats.Errors++
	case t.sqe.Opcode() == nvme.OpFlush:
		stats.Flushes++
	case t.isWrite():
		stats.Writes++
		stats.WriteBytes += uint64(t.sgl.Len)
		if t.sgl.Type == nvme.SGLInCapsule {
			stats.InCapsuleWrites++
		}
	default:
		stats.Reads++
		stats.ReadBytes += uint64(t.sgl.Len)
	}
	t.status = status
	s.schedule(t, stepRespond)
}

// release ends a task whose memory neither the device nor a drive can touch.
func (s *SRQ) release(t *task) {
	if t.finished != nil {
		return // its Command owns it
	}
	if t.pages > 0 {
		s.staging.give(t.page, t.pages)
		t.ns.backend.drive.pages -= t.pages
	}
	*t = task{spill: t.spill}
	s.free.push(t)
}

func (s *SRQ) stagingOf(t *task) []byte {
	return s.cfg.Staging.span.Bytes()[t.page*s.cfg.PageSize:][:t.sgl.Len]
}
