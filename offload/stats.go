package offload

// Stats counts commands. The proposal has no counters, so with the native
// provider all but Passed stay zero.
type Stats struct {
	// Reads, Writes and Flushes count the offloaded commands that succeeded.
	Reads, Writes, Flushes uint64
	ReadBytes, WriteBytes  uint64
	// InCapsuleWrites counts the Writes whose data came with the command.
	InCapsuleWrites uint64
	// Errors counts the offloaded commands that failed. BackendErrors and
	// UnknownNamespace count those that a drive failed, and those whose
	// namespace was not mapped.
	Errors, BackendErrors, UnknownNamespace uint64
	// Passed counts the commands that were left to [QP.Receive].
	Passed uint64
}

func (s *Stats) add(t Stats) {
	s.Reads += t.Reads
	s.Writes += t.Writes
	s.Flushes += t.Flushes
	s.ReadBytes += t.ReadBytes
	s.WriteBytes += t.WriteBytes
	s.InCapsuleWrites += t.InCapsuleWrites
	s.Errors += t.Errors
	s.BackendErrors += t.BackendErrors
	s.UnknownNamespace += t.UnknownNamespace
	s.Passed += t.Passed
}

// Stats returns the sums over all queue pairs that the SRQ has ever had.
func (s *SRQ) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	sum := s.retired
	for _, qp := range s.qps {
		sum.add(qp.stats)
	}
	return sum
}

// Stats returns the queue pair's counters.
func (qp *QP) Stats() Stats {
	qp.srq.mu.Lock()
	defer qp.srq.mu.Unlock()
	return qp.stats
}

// DeviceStats counts the objects that exist on a device, including those that
// the provider made for its own use. The first queue pair without an SRQ adds
// an SRQ and a region that last until the device is closed.
type DeviceStats struct {
	Regions   int
	SRQs      int
	Backends  int
	QPs       int //nolint:revive // queue pairs, not queries a second
	Listeners int
}

// Stats returns the current counts.
func (d *Device) Stats() DeviceStats {
	d.mu.Lock()
	defer d.mu.Unlock()
	return DeviceStats{
		Regions:   len(d.regions),
		SRQs:      len(d.srqs),
		Backends:  d.backends,
		QPs:       len(d.qps),
		Listeners: len(d.listeners),
	}
}
