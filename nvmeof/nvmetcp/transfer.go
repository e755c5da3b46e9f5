package nvmetcp

import (
	"errors"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// A transfer is a command whose data is still with the host.
type transfer struct {
	sqe      nvme.SQE
	data     []byte
	spoiled  bool // a piece had the wrong digest
	deadline time.Time
}

func (s *session) receiveCommand(p pdu) error {
	sqe := (*nvme.SQE)(p.header[commonLen:])
	if s.queueSize > 0 {
		s.head.Store((s.head.Load() + 1) % s.queueSize)
	}
	// The data is read whatever the command, to stay in step with the stream.
	data := make([]byte, p.dataLen)
	if err := s.readData(p, data); errors.Is(err, errDataDigest) {
		return s.complete(sqe.CID(), nvme.StatusTransientFault, 0)
	} else if err != nil {
		return err
	}
	if status := s.checkCommand(sqe); !status.OK() {
		return s.refuse(sqe, status)
	}
	if !sqe.IsFabrics(nvme.FabricsConnect) && !s.isAuthSend(sqe) && !asksForChange(sqe) {
		return s.perform(sqe, nil)
	}

	switch sgl := sqe.SGL(); {
	case sgl.Type == nvme.SGLInCapsule && sgl.Addr > uint64(len(data)):
		return s.refuse(sqe, nvme.StatusSGLOffset)
	case sgl.Type == nvme.SGLInCapsule && uint64(sgl.Len) > uint64(len(data))-sgl.Addr, sgl.Len == 0,
		sqe.IsFabrics(nvme.FabricsConnect) && sgl.Len != nvme.ConnectDataSize:
		return s.refuse(sqe, nvme.StatusSGLLength)
	case sgl.Type == nvme.SGLInCapsule:
		return s.perform(sqe, data[sgl.Addr:][:sgl.Len])
	case sgl.Type != nvme.SGLTransport:
		return s.refuse(sqe, nvme.StatusSGLType)
	case sgl.Len > maxTransfer:
		return s.refuse(sqe, nvme.StatusInvalidField)
	case len(s.transfers) == maxQueueEntries:
		return p.violation(fatalSequence, 0) // the host has overrun its queue
	}
	if s.transfers = append(s.transfers, transfer{sqe: *sqe}); len(s.transfers) > 1 {
		return nil
	}
	return s.solicit()
}

// asksForChange reports whether sqe brings a registration or a request about zones.
func asksForChange(sqe *nvme.SQE) bool {
	return sqe.Opcode() == nvme.OpDIM || sqe.Opcode() == nvme.OpZoningLookup || sqe.Opcode() == nvme.OpZoningSend
}

// solicit sends an R2T for all the data of the first waiting command. Taking one command at
// a time bounds a connection's memory.
func (s *session) solicit() error {
	t := &s.transfers[0]
	t.deadline = time.Now().Add(s.timeout)
	s.tag++
	fields := span{cid: t.sqe.CID(), tag: s.tag, count: t.sqe.SGL().Len}.marshal()
	return s.send(pduR2T, 0, fields[:], nil)
}

func (s *session) receiveData(p pdu) error {
	if len(s.transfers) == 0 {
		return p.violation(fatalSequence, 0)
	}
	t, part := &s.transfers[0], p.span()
	have, total := len(t.data), int(t.sqe.SGL().Len)
	switch {
	case part.cid != t.sqe.CID():
		return p.badField(offCID)
	case part.tag != s.tag:
		return p.badField(offTag)
	case part.count == 0 || int64(part.count) != int64(p.dataLen):
		return p.badField(offCount)
	case !part.follows(have, total):
		return p.violation(fatalRange, 0)
	}
	t.data = slices.Grow(t.data, p.dataLen)[:have+p.dataLen]
	err := s.readData(p, t.data[have:])
	if errors.Is(err, errDataDigest) {
		t.spoiled, err = true, nil
	}
	if err != nil || len(t.data) < total {
		return err
	}

	done := *t
	s.transfers = slices.Delete(s.transfers, 0, 1)
	switch status := s.checkCommand(&done.sqe); { // the state may have changed meanwhile
	case done.spoiled:
		err = s.complete(done.sqe.CID(), nvme.StatusTransientFault, 0)
	case !status.OK():
		err = s.refuse(&done.sqe, status)
	default:
		err = s.perform(&done.sqe, done.data)
	}
	if err != nil || len(s.transfers) == 0 {
		return err
	}
	return s.solicit()
}
