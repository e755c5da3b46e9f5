package offload

const (
	// spinPolls is how often an SRQ polls for the next command before it sleeps. It is a
	// count and not a time, so that it scales with the machine as a wake-up does.
	spinPolls = 512
	// maxSpinSkips bounds how many commands go without polling after polling in vain.
	maxSpinSkips = 63
)

// A spinner decides whether an SRQ that has nothing to do polls or sleeps. A host that
// waits for each response sends its next command sooner than a thread wakes. For a slower
// host polling is a waste, so each miss doubles the commands that are not polled for.
type spinner struct {
	polls   int // left until the next command
	skips   int // commands to go before it polls again
	backoff int // the skips after the last miss
}

// received notes that commands have arrived.
func (s *spinner) received() {
	if s.skips > 0 {
		s.skips--
		return
	}
	if s.polls > 0 {
		s.backoff = 0
	}
	s.polls = spinPolls
}

// again reports whether to poll once more.
func (s *spinner) again() bool {
	if s.polls == 0 {
		return false
	}
	if s.polls--; s.polls == 0 {
		s.backoff = min(2*s.backoff+1, maxSpinSkips)
		s.skips = s.backoff
	}
	return true
}
