package offload

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestSpinningFollowsTheHost(t *testing.T) {
	var s spinner
	// send has n commands arrive, each after as long as gap polls would take.
	send := func(n, gap int) (polls, sleeps int) {
		for range n {
			s.received()
			for range gap {
				if !s.again() {
					sleeps++
					break
				}
				polls++
			}
		}
		return polls, sleeps
	}
	assert.False(t, s.again(), "an SRQ without hosts sleeps")

	_, sleeps := send(1000, spinPolls/2)
	assert.Zero(t, sleeps, "a quick host finds it awake")

	polls, sleeps := send(10_000, 100*spinPolls)
	assert.Equal(t, 10_000, sleeps)
	assert.Less(t, polls/10_000, 10, "a slow host costs few polls for each command")

	_, sleeps = send(1000, spinPolls/2)
	assert.LessOrEqual(t, sleeps, maxSpinSkips, "it notices that the host is quick again")

	send(1, 100*spinPolls)
	_, sleeps = send(1000, spinPolls/2)
	assert.Equal(t, 1, sleeps, "one pause is soon forgotten")
}
