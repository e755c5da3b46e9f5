package offload

import (
	"errors"
	"syscall"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// Divert unmaps the namespace that hosts know as id, if it is mapped, and leaves
// its later commands to [QP.Receive] until it is mapped again. A target can so
// answer them with a status of its own, such as that of an inaccessible path,
// while other namespaces stay offloaded. Commands that the provider has taken but
// not yet given to the drive get status. [Backend.Drain] waits for the others.
//
// The proposal has no such verb, so with the native provider the error is
// [errors.ErrUnsupported]. It is [syscall.EINVAL] if status is 0.
func (s *SRQ) Divert(id uint32, status Status) error {
	s.mu.Lock()
	defer s.unlock()
	switch {
	case s.dev.native != nil:
		return errorf(errors.ErrUnsupported, "the native provider cannot divert a namespace")
	case nvme.Status(status).OK():
		return errorf(syscall.EINVAL, "a command that has not run cannot succeed")
	}
	if s.diverted == nil {
		s.diverted = make(map[uint32]bool)
	}
	s.diverted[id] = true
	m := s.namespaces[id]
	if m == nil {
		return nil
	}
	m.diverted = nvme.Status(status)
	return m.backend.unmap(id)
}
