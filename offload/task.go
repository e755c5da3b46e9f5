package offload

import (
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// A step is the work that a task has on its queue pair.
type step uint8

const (
	stepFetch    step = iota // read a write's data from the host
	stepRespond              // write a read's data to the host, and respond
	stepTransfer             // move data for a Command
)

// A task is the state of one command. It is in one queue at a time, or in a
// slot of a drive. The SRQ's lock guards it.
type task struct {
	next *task
	qp   *QP
	sqe  nvme.SQE
	sgl  nvme.SGL

	step   step
	status nvme.Status
	result uint64

	posts    int  // work requests posted for step
	signaled bool // the last of them asks for a completion

	// For offloaded commands.
	ns     *mapping
	inline []byte // in-capsule data that is not yet in staging
	spill  []byte // holds inline once its receive buffer is reposted
	page   int    // the first of the task's staging pages
	pages  int

	// For a Command, which owns the task.
	transfer verbs.SendWR
	finished chan struct{} // receives when step is complete
}

func (t *task) isWrite() bool { return t.sqe.Opcode() == nvme.OpWrite }

// A queue is a first-in, first-out list of tasks.
type queue struct{ head, tail *task }

func (q *queue) empty() bool { return q.head == nil }

func (q *queue) push(t *task) {
	t.next = nil
	if q.head == nil {
		q.head = t
	} else {
		q.tail.next = t
	}
	q.tail = t
}

func (q *queue) pop() *task {
	t := q.head
	q.head = t.next
	return t
}

// prepend moves all tasks of other to the front of q.
func (q *queue) prepend(other *queue) {
	if other.empty() {
		return
	}
	if q.empty() {
		q.tail = other.tail
	}
	other.tail.next, q.head = q.head, other.head
	*other = queue{}
}

// sift offers each task to take, and keeps those that it declines.
func (q *queue) sift(take func(*task) bool) {
	rest := *q
	*q = queue{}
	for !rest.empty() {
		if t := rest.pop(); !take(t) {
			q.push(t)
		}
	}
}
