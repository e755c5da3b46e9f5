package nvmetcp

import (
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// A command is one exchange on a queue. At most one of in and out is set.
type command struct {
	name    string
	sqe     nvme.SQE
	in, out []byte        // the data from and to the controller
	timeout time.Duration // if not the queue's

	moved     int // bytes received or asked for; only the reading goroutine uses it
	requested chan span
	completed chan nvme.CQE
}

// refused reports whether the controller has refused a command whose completion has not
// been collected yet.
func (c *command) refused() bool {
	select {
	case cqe := <-c.completed:
		c.completed <- cqe
		return !cqe.Status().OK()
	default:
		return false
	}
}

func (c *command) inCapsule() bool { return len(c.out) > 0 && len(c.out) <= maxInCapsule }
