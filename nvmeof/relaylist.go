package nvmeof

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"strings"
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

// WatchList reports the controllers in a file, and then each change to it, until
// ctx is done. It is a source for [Relay].
//
// Each line is a [Report], and a later line about a controller replaces or
// removes an earlier one. The file may be UTF-8 or UTF-16, with a byte order
// mark, any line ends, blank lines and lines that begin with "#". It holds up to
// 64 MiB. A change is taken up once the file has been left alone for half a second.
//
// The error for a bad line gives its number. If the file is bad or missing at
// first, the sequence ends. Later, the last good list stands until it is mended.
//
// A pipe is read as its lines arrive, in UTF-8 and without comments, and what it
// said stands after its end.
func WatchList(ctx context.Context, path string) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		list := feed.New[ID](func(a, b Event) bool { return a.Controller.Equal(b.Controller) })
		done := make(chan struct{})
		defer func() { cancel(); <-done }()
		go func() {
			defer close(done)
			l := &listFile{path: path, feed: list}
			if err := l.follow(ctx); err != nil {
				list.Close(l.wrap(err))
			}
		}()
		for change, err := range list.All(ctx) {
			if !yield(Event{change.Kind, change.Value.Link, change.Value.Controller.Clone()}, err) {
				return
			}
		}
	}
}

type listFile struct {
	path string
	feed *feed.Feed[ID, Event]
	ids  map[ID]bool // of the last good list
}

func (l *listFile) wrap(err error) error { return fmt.Errorf("controller list %q: %w", l.path, err) }

// follow returns nil when there is no more to learn, or an error at the start.
func (l *listFile) follow(ctx context.Context) error {
	if info, err := os.Stat(l.path); err == nil && info.Mode()&os.ModeNamedPipe != 0 {
		return l.stream(ctx)
	}
	applied := l.read()
	if err := l.apply(applied); err != nil {
		return err
	}
	tick := time.NewTicker(listPoll)
	defer tick.Stop()
	for last := applied; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-tick.C:
		}
		// Contents are compared: a time stamp is too coarse, and a file that is
		// still being written must not count.
		now := l.read()
		if now.equal(last) && !now.equal(applied) {
			if err := l.apply(now); err != nil {
				l.feed.Report(l.wrap(err))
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

func (l *listFile) read() listContent {
	f, err := os.Open(l.path)
	if err != nil {
		return listContent{err: err}
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxListLen+1))
	if len(data) > maxListLen {
		return listContent{err: fmt.Errorf("it is over the limit of %d bytes", maxListLen)}
	}
	return listContent{data, err}
}

// apply makes c the list, if all of it is good.
func (l *listFile) apply(c listContent) error {
	if c.err != nil {
		return c.err
	}
	events, err := parseList(c.data)
	if err != nil {
		return err
	}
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
	return nil
}

func (l *listFile) stream(ctx context.Context) error {
	// Opening a named pipe waits for a writer, so at the end this acts as one.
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
	for report, err := range ReadReports(f) {
		switch ev := report.Event; {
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

// parseList returns the last line about each controller that is not removed.
func parseList(data []byte) ([]Event, error) {
	var order []ID
	latest := make(map[ID]Event)
	n := 0
	for line := range strings.Lines(textfile.Decode(data)) {
		n++
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		ev, err := parseListLine(line)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", n, err)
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

func parseListLine(line string) (Event, error) {
	var report Report
	if line[0] != '{' || line[len(line)-1] != '}' {
		return Event{}, fmt.Errorf(`%.40q is not a whole JSON object; give one a line, such as {"instance":"cdc1","role":"cdc","addrs":["192.0.2.7:8009"]}`, line)
	}
	if !utf8.ValidString(line) {
		return Event{}, errors.New("it is not UTF-8; save the file in that encoding")
	}
	if err := report.UnmarshalJSON([]byte(line)); err != nil || report.Event.Kind == dnssd.Removed {
		return report.Event, err
	}
	s, err := report.Event.Controller.service()
	return report.Event, cmp.Or(err, s.Validate())
}
