package nvmeof

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/feed"
	"github.com/nvmfkit/nvmfkit/internal/textfile"
)

const (
	maxListLen = 64 << 20
	listPoll   = 500 * time.Millisecond
)

// A List is a file of controllers, as a source for [Relay]. It is safe for
// concurrent use.
//
// Each line is a [Report], and a later line about a controller replaces or
// removes an earlier one. The file may be UTF-8, or UTF-16 with a byte order
// mark, and have any line ends, blank lines and lines that begin with "#". It holds
// up to 64 MiB, and so may one line.
//
// A pipe is read as its lines arrive, in UTF-8 and with LF or CRLF, and its controllers
// stay in the list after it ends.
type List struct {
	path   string
	pipe   bool
	first  listContent
	events []Event // of first
}

// ReadList reads the list at path. The error for a bad line gives its number.
func ReadList(path string) (*List, error) {
	l := &List{path: path}
	if info, err := os.Stat(path); err == nil && info.Mode()&os.ModeNamedPipe != 0 {
		l.pipe = true
		return l, nil
	}
	var err error
	l.first = l.read()
	if l.events, err = l.first.parse(); err != nil {
		return nil, l.wrap(err)
	}
	return l, nil
}

// Watch reports the controllers of the list, and then each change to it, until ctx is done.
// Watch applies a change once the file has not changed for half a second. If the file is
// then bad or missing, Watch yields an error and keeps the last good list.
func (l *List) Watch(ctx context.Context) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		var wg sync.WaitGroup
		defer wg.Wait()
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		w := &listWatch{List: l, feed: feed.New[ID](func(a, b Event) bool { return a.Controller.Equal(b.Controller) })}
		wg.Go(func() {
			if !l.pipe {
				w.poll(ctx)
			} else if err := w.stream(ctx); err != nil {
				w.feed.Close(l.wrap(err))
			}
		})
		for change, err := range w.feed.All(ctx) {
			if !yield(Event{change.Kind, change.Value.Link, change.Value.Controller.Clone()}, err) {
				return
			}
		}
	}
}

func (l *List) wrap(err error) error { return fmt.Errorf("controller list %q: %w", l.path, err) }

type listWatch struct {
	*List
	feed *feed.Feed[ID, Event]
	ids  map[ID]bool // of the last good list
}

func (l *listWatch) poll(ctx context.Context) {
	applied := l.first
	l.apply(l.events)
	tick := time.NewTicker(listPoll)
	defer tick.Stop()
	for last := applied; ; {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		// Contents are compared: a time stamp is too coarse, and a file that is
		// still being written must not count.
		now := l.read()
		if now.equal(last) && !now.equal(applied) {
			if events, err := now.parse(); err != nil {
				l.feed.Report(l.wrap(err))
			} else {
				l.apply(events)
			}
			applied = now
		}
		last = now
	}
}

// A listContent is the outcome of reading the file.
type listContent struct {
	data []byte
	err  error
}

func (c listContent) equal(o listContent) bool {
	return bytes.Equal(c.data, o.data) && (c.err == nil) == (o.err == nil)
}

func (l *List) read() listContent {
	data, err := textfile.Read(l.path, maxListLen)
	return listContent{data, err}
}

// apply makes events the list.
func (l *listWatch) apply(events []Event) {
	ids := make(map[ID]bool)
	for _, ev := range events {
		ids[ev.ID()] = true
	}
	for id := range l.ids {
		if !ids[id] {
			l.feed.Delete(id)
		}
	}
	for _, ev := range events {
		l.feed.Set(ev.ID(), ev)
	}
	l.ids = ids
}

func (l *listWatch) stream(ctx context.Context) error {
	// Opening a named pipe blocks until there is a writer, so on cancellation this opens it as one.
	opened := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		if w, err := os.OpenFile(l.path, os.O_RDWR, 0); err == nil {
			<-opened
			w.Close()
		}
	})
	f, err := os.Open(l.path)
	stop()
	close(opened)
	if err != nil {
		return err
	}
	defer f.Close()
	defer context.AfterFunc(ctx, func() { f.Close() })()
	for ev, err := range listEvents(f) {
		switch {
		case err != nil:
			l.feed.Report(l.wrap(err))
		case ev.Kind == dnssd.Removed:
			l.feed.Delete(ev.ID())
		default:
			l.feed.Set(ev.ID(), ev)
		}
	}
	return nil
}

// parse returns the last line about each controller that is not removed.
func (c listContent) parse() ([]Event, error) {
	if c.err != nil {
		return nil, c.err
	}
	var order []ID
	latest := make(map[ID]Event)
	for ev, err := range listEvents(strings.NewReader(textfile.Decode(c.data))) {
		if err != nil {
			return nil, err
		}
		if _, ok := latest[ev.ID()]; !ok {
			order = append(order, ev.ID())
		}
		latest[ev.ID()] = ev
	}
	var events []Event
	for _, id := range order {
		if ev := latest[id]; ev.Kind != dnssd.Removed {
			events = append(events, ev)
		}
	}
	return events, nil
}

// listEvents yields the event on each line of r, or an error with the line's number.
func listEvents(r io.Reader) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		lines := bufio.NewScanner(r)
		lines.Buffer(nil, maxListLen+1) // and a line end
		n := 1
		for ; lines.Scan(); n++ {
			line := strings.TrimSpace(strings.Trim(lines.Text(), "\ufeff\x1a")) // joining files leaves these
			if line == "" || line[0] == '#' {
				continue
			}
			ev, err := parseListLine(line)
			if err != nil {
				err = fmt.Errorf("line %d: %w", n, err)
			}
			if !yield(ev, err) {
				return
			}
		}
		if err := lines.Err(); err != nil {
			yield(Event{}, fmt.Errorf("line %d: %w", n, err))
		}
	}
}

func parseListLine(line string) (Event, error) {
	var report Report
	if !utf8.ValidString(line) || strings.Contains(line, "\x00") {
		return Event{}, errors.New("it is not UTF-8; save the file in that encoding")
	}
	if line[0] != '{' || line[len(line)-1] != '}' {
		return Event{}, fmt.Errorf(`%.40q is not a whole JSON object; give one a line, such as {"instance":"cdc1","role":"cdc","addrs":["192.0.2.7:8009"]}`, line)
	}
	if err := report.UnmarshalJSON([]byte(line)); err != nil || report.Event.Kind == dnssd.Removed {
		return report.Event, err
	}
	s, err := report.Event.Controller.service()
	return report.Event, cmp.Or(err, s.Validate())
}
