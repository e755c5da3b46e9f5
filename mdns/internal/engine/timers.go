package engine

import (
	"math"
	"time"
)

// Time is the time since an origin that the engine's caller chooses. It is
// never negative and never goes back.
type Time = time.Duration

// Never is the deadline of an engine that has nothing to do.
const Never Time = math.MaxInt64

// longAgo is before every time, with room to add intervals to it.
const longAgo Time = math.MinInt64 / 2

// A timer is the place of its owner, which embeds it, in one [schedule].
type timer struct {
	due   Time
	place int32 // the index in the heap plus one, or 0
}

func (t *timer) self() *timer    { return t }
func (t *timer) scheduled() bool { return t.place != 0 }

// A schedule holds items in the order of their due times, and those with equal
// times in the order in which they were set.
type schedule[T interface{ self() *timer }] struct {
	heap  []scheduled[T]
	sets  uint64
	alarm *Time // brought forward to each due time that is set
}

type scheduled[T any] struct {
	due   Time
	order uint64
	timer *timer
	item  T
}

func (a *scheduled[T]) before(b *scheduled[T]) bool {
	return a.due < b.due || a.due == b.due && a.order < b.order
}

// set makes item due at the given time.
func (s *schedule[T]) set(item T, due Time) {
	t := item.self()
	if !t.scheduled() {
		s.heap = append(s.heap, scheduled[T]{})
		t.place = int32(len(s.heap))
	}
	t.due = due
	s.sets++
	s.sift(int(t.place-1), scheduled[T]{due, s.sets, t, item})
	*s.alarm = min(*s.alarm, due)
}

// setBy makes item due at the given time, unless it is due sooner already.
func (s *schedule[T]) setBy(item T, due Time) {
	if t := item.self(); !t.scheduled() || due < t.due {
		s.set(item, due)
	}
}

// cancel removes item, if it is scheduled.
func (s *schedule[T]) cancel(item T) {
	t := item.self()
	if !t.scheduled() {
		return
	}
	i, n := int(t.place-1), len(s.heap)-1
	last := s.heap[n]
	s.heap[n] = scheduled[T]{}
	s.heap, t.place = s.heap[:n], 0
	if i < n {
		s.sift(i, last)
	}
}

// next returns the earliest due time.
func (s *schedule[T]) next() Time {
	if len(s.heap) == 0 {
		return Never
	}
	return s.heap[0].due
}

// first returns the earliest item if it is due by now. It stays scheduled.
func (s *schedule[T]) first(now Time) (item T, ok bool) {
	if s.next() > now {
		return item, false
	}
	return s.heap[0].item, true
}

// take removes and yields each item that is due by now.
func (s *schedule[T]) take(now Time) func(yield func(T) bool) {
	return func(yield func(T) bool) {
		for item, ok := s.first(now); ok; item, ok = s.first(now) {
			if s.cancel(item); !yield(item) {
				return
			}
		}
	}
}

// sift puts x where it belongs, starting from the hole at i.
func (s *schedule[T]) sift(i int, x scheduled[T]) {
	h := s.heap
	move := func(from int) {
		h[i] = h[from]
		h[i].timer.place = int32(i + 1)
		i = from
	}
	for i > 0 && x.before(&h[(i-1)/2]) {
		move((i - 1) / 2)
	}
	for child := 2*i + 1; child < len(h); child = 2*i + 1 {
		if child+1 < len(h) && h[child+1].before(&h[child]) {
			child++
		}
		if !h[child].before(&x) {
			break
		}
		move(child)
	}
	h[i] = x
	x.timer.place = int32(i + 1)
}
