package engine

import "slices"

// An observer is told of changes to the topics that it watches.
type observer interface {
	// notice is told of an entry of the topic, or of an NSEC record for it. It
	// must not change the cache.
	notice(*entry)
}

// A watcher is an observer that draws its conclusions later, in update, once a
// whole packet or all that expires together has been taken in.
type watcher interface {
	observer
	self() *timer
	state() *watch
	update()
}

// A watch is the state that every watcher embeds.
type watch struct {
	timer  // a time at which to update in any case
	topics []*topic
	dirty  bool
}

func (w *watch) state() *watch { return w }

// A search is a browse or a lookup, which runs on each link while that is up.
type search interface {
	join(*link)
	leave(*link)
}

// touch has w updated before the engine returns.
func (e *Engine) touch(w watcher) {
	if s := w.state(); !s.dirty {
		s.dirty, e.dirty = true, append(e.dirty, w)
	}
}

// settle updates the watchers that were touched, and trims the cache.
func (e *Engine) settle() {
	for more := true; more; more = e.evict() {
		for i := 0; i < len(e.dirty); i++ { //nolint:intrange // the list may grow
			w := e.dirty[i]
			w.state().dirty = false
			w.update()
		}
		clear(e.dirty)
		e.dirty = e.dirty[:0]
	}
}

// watchOnly makes topics the ones that w watches.
func watchOnly(w watcher, topics []*topic) {
	s := w.state()
	for _, t := range topics {
		t.watch(w)
	}
	for _, t := range s.topics {
		if !slices.Contains(topics, t) {
			t.unwatch(w)
		}
	}
	s.topics = append(s.topics[:0], topics...)
}

func (e *Engine) startSearch(now Time, s search) {
	e.now = now
	e.searches.add(s)
	for _, l := range e.links {
		s.join(l)
	}
}

func (e *Engine) stopSearch(s search) {
	e.searches.remove(s)
	for _, l := range e.links {
		s.leave(l)
	}
}
