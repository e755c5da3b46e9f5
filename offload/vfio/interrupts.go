package vfio

import "sync"

// interrupts passes a drive's interrupts, and its failure, to its queues.
type interrupts struct {
	vectors int // set before any queue exists

	mu      sync.Mutex
	waiters map[chan struct{}]int // to the vector that each waits for
	err     error
}

// vector returns the vector of an I/O queue. The admin queue has vector 0,
// and queues share vectors when there are too few.
func (i *interrupts) vector(queue int) int { return queue % i.vectors }

// add returns a channel that signals vector, and is closed if the drive fails.
func (i *interrupts) add(vector int) chan struct{} {
	i.mu.Lock()
	defer i.mu.Unlock()
	c := make(chan struct{}, 1)
	if i.err != nil {
		close(c)
		return c
	}
	if i.waiters == nil {
		i.waiters = make(map[chan struct{}]int)
	}
	i.waiters[c] = vector
	return c
}

func (i *interrupts) remove(c chan struct{}) {
	i.mu.Lock()
	defer i.mu.Unlock()
	delete(i.waiters, c)
}

func (i *interrupts) signal(vector int) {
	i.mu.Lock()
	defer i.mu.Unlock()
	for c, v := range i.waiters {
		if v == vector {
			select {
			case c <- struct{}{}:
			default:
			}
		}
	}
}

// fail closes every channel, and reports whether err is the first failure.
func (i *interrupts) fail(err error) bool {
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.err != nil {
		return false
	}
	for c := range i.waiters {
		close(c)
	}
	i.waiters, i.err = nil, err
	return true
}

func (i *interrupts) failure() error {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.err
}
