package target

import "github.com/nvmfkit/nvmfkit/offload"

// Stats describes the load of a [Server] or a [Target].
type Stats struct {
	// Controllers, Queues and Namespaces are those in service now. The first
	// two include discovery controllers and admin queues.
	Controllers, Queues, Namespaces int

	AdminCommands    uint64 // those of admin queues, and all before an I/O queue is open
	SoftwareCommands uint64 // I/O commands that were not offloaded
	Refused          uint64 // queues rejected, or closed for want of a good Connect or of proof

	Offload offload.Stats // the provider's counters
}

// Stats returns the sums over all subsystems that the server has ever had.
func (srv *Server) Stats() Stats {
	srv.mu.Lock()
	defer srv.mu.Unlock()
	stats := Stats{
		Controllers:      len(srv.io.controllers) + len(srv.discovery.controllers),
		Queues:           len(srv.queues),
		AdminCommands:    srv.adminCommands.Load(),
		SoftwareCommands: srv.softwareCommands.Load(),
		Refused:          srv.refused.Load(),
		Offload:          srv.offloaded,
	}
	for _, s := range srv.subsystems {
		if s.ctx.Err() == nil {
			stats.Namespaces += len(s.active())
		}
		stats.Offload = sum(stats.Offload, s.srq.stats())
	}
	return stats
}

func sum(a, b offload.Stats) offload.Stats {
	return offload.Stats{
		Reads:            a.Reads + b.Reads,
		Writes:           a.Writes + b.Writes,
		Flushes:          a.Flushes + b.Flushes,
		ReadBytes:        a.ReadBytes + b.ReadBytes,
		WriteBytes:       a.WriteBytes + b.WriteBytes,
		InCapsuleWrites:  a.InCapsuleWrites + b.InCapsuleWrites,
		Errors:           a.Errors + b.Errors,
		BackendErrors:    a.BackendErrors + b.BackendErrors,
		UnknownNamespace: a.UnknownNamespace + b.UnknownNamespace,
		Passed:           a.Passed + b.Passed,
	}
}
