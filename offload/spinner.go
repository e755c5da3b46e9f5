package offload

// A spinner decides whether to poll an empty completion queue once more.
//
// Sleeping and waking cost several system calls, far more than an I/O. So while
// commands follow each other closely it pays to poll across the gaps, and
// otherwise it only wastes the CPU. A spinner learns which from its outcomes.
// It counts polls, not time: that needs no clock, and scales with the machine.
type spinner struct {
	polls  int // since the last completion
	misses int // recent spins that found nothing, less those that found work
	skip   int // gaps left to sleep through
}

const (
	spinPolls     = 1000 // some tens of microseconds
	spinMaxMisses = 8    // then only one gap in 129 is polled across
)

// again is called after an empty poll. False means: sleep.
func (s *spinner) again() bool {
	switch {
	case s.skip > 0:
		s.skip--
	case s.polls < spinPolls:
		s.polls++
		return true
	default:
		s.misses = min(s.misses+1, spinMaxMisses)
		s.polls, s.skip = 0, 1<<s.misses/2
	}
	return false
}

// hit is called after a poll that found work.
func (s *spinner) hit() {
	if s.polls > 0 {
		s.polls, s.misses = 0, s.misses/2
	}
}
