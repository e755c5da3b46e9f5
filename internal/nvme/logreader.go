package nvme

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
)

// Errors of [LogReader.Read].
var (
	ErrLogUnstable = errors.New("the discovery log changed during every attempt to read it")
	ErrLogTooLarge = errors.New("the discovery log is too large")
)

// DefaultMaxLog is the default limit on the size of a discovery log.
const DefaultMaxLog = 64 << 20

// logAttempts is how often a read starts over, as in nvme-cli.
const logAttempts = 10

// A LogReader reads a discovery log in pieces over any transport.
type LogReader struct {
	// Get performs one Get Log Page command that fills buf. A command that
	// fails yields an error that wraps its [Status].
	Get func(cmd GetLog, buf []byte) error

	Chunk int // the most bytes for one command, a multiple of 4; default 4096
	Max   int // the largest log accepted; default DefaultMaxLog
}

// Read returns one generation of log id in full, for [ParseLog] or
// [ParseHostLog]. It starts over whenever the log changes under it. Its last
// command has RAE clear, which lets the controller report the next change.
func (r LogReader) Read(id LogID, lsp uint8) ([]byte, error) {
	for range logAttempts {
		b, err := r.attempt(id, lsp)
		switch {
		case errors.Is(err, errNoLength) && id == LogDiscovery && lsp&LSPExtended != 0:
			lsp &^= LSPExtended // basic entries need no length
		case !errors.Is(err, StatusDiscoverRestart):
			return b, err
		}
	}
	return nil, ErrLogUnstable
}

var errNoLength = errors.New("the discovery log has extended entries but does not report its length")

// attempt fails with StatusDiscoverRestart if the log changes.
func (r LogReader) attempt(id LogID, lsp uint8) ([]byte, error) {
	get := func(offset int, buf []byte, retain bool) error {
		return r.Get(GetLog{ID: id, LSP: lsp, Retain: retain, Offset: uint64(offset), Len: uint64(len(buf))}, buf)
	}
	header := func(buf []byte, retain bool) (LogHeader, error) {
		if err := get(0, buf, retain); err != nil {
			return LogHeader{}, err
		}
		return ParseLogHeader(buf)
	}

	b := make([]byte, LogHeaderSize)
	before, err := header(b, true)
	if err != nil {
		return nil, err
	}
	size, err := r.size(id, before)
	// Memory grows with what has arrived, not with what the header claims.
	for err == nil && len(b) < size {
		offset, n := len(b), min(size-len(b), cmp.Or(r.Chunk, 4096))
		if cap(b) < offset+n {
			b = slices.Grow(b, min(size-offset, max(n, 3*offset)))
		}
		b = b[:offset+n]
		err = get(offset, b[offset:], true)
	}
	// A controller may refuse an offset because the log has just shrunk, so
	// the generation is checked after a failure too.
	after, afterErr := header(make([]byte, LogHeaderSize), false)
	if afterErr == nil && after != before {
		return nil, StatusDiscoverRestart
	}
	if err := cmp.Or(err, afterErr); err != nil {
		return nil, err
	}
	return b, nil
}

// size returns the number of bytes to read for the log that h starts.
func (r LogReader) size(id LogID, h LogHeader) (int, error) {
	limit := uint64(cmp.Or(r.Max, DefaultMaxLog))
	size := LogHeaderSize + min(h.Records, limit)*EntrySize
	if h.variable(id) && h.Records > 0 {
		if h.Length == 0 {
			return 0, errNoLength
		}
		size = max(size, (uint64(h.Length)+3)&^3)
	}
	if size > limit {
		return 0, fmt.Errorf("%w: %d records do not fit the limit of %d bytes", ErrLogTooLarge, h.Records, limit)
	}
	return int(size), nil
}
