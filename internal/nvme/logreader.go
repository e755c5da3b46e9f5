package nvme

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
)

// Errors of [LogReader.Read].
var (
	ErrLogUnstable   = errors.New("the discovery log changed during every attempt to read it")
	ErrLogTooLarge   = errors.New("the discovery log is too large")
	ErrLogIncomplete = errors.New("the controller's answers are not a whole discovery log")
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

	// Whole is the size of the largest log that one command may read from its start.
	// That is done if PreferWhole is set, or if the pieces look wrong. Those of a larger
	// log are then read twice.
	Whole       int
	PreferWhole bool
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
	if err == nil && size > len(b) {
		b, err = r.body(id, b, size, func(offset int, buf []byte) error { return get(offset, buf, true) })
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

// body returns the log of the given size that starts with header.
func (r LogReader) body(id LogID, header []byte, size int, get func(offset int, buf []byte) error) ([]byte, error) {
	fits := size <= r.Whole
	if !fits || !r.PreferWhole {
		b, err := r.pieces(header, size, get)
		if err != nil {
			return nil, err
		}
		if suspect, err := inspect(id, b); err != nil || !suspect {
			return b, err
		}
		if !fits {
			return b, r.confirm(b, get)
		}
	}
	b := make([]byte, size)
	if err := get(0, b); err != nil {
		return nil, err
	}
	want, _ := ParseLogHeader(header) // The caller has checked it.
	if got, _ := ParseLogHeader(b); got != want {
		return nil, StatusDiscoverRestart
	}
	_, err := inspect(id, b)
	return b, err
}

// pieces reads the rest of the log that b starts, at rising offsets.
func (r LogReader) pieces(b []byte, size int, get func(offset int, buf []byte) error) ([]byte, error) {
	chunk := cmp.Or(r.Chunk, 4096)
	// Memory grows with what has arrived, not with what the header claims.
	for len(b) < size {
		offset, n := len(b), min(size-len(b), chunk)
		if cap(b) < offset+n {
			b = slices.Grow(b, min(size-offset, max(n, 3*offset)))
		}
		b = b[:offset+n]
		if err := get(offset, b[offset:]); err != nil {
			return nil, err
		}
		for earlier := LogHeaderSize; earlier < offset && n >= EntrySize; earlier += chunk {
			// A log that lists one entry throughout repeats itself at any offset.
			if bytes.HasPrefix(b[earlier:], b[offset:]) && !bytes.HasPrefix(b[earlier+EntrySize:], b[earlier:][:EntrySize]) {
				return nil, fmt.Errorf("%w: offset %d gave the data of offset %d", ErrLogIncomplete, offset, earlier)
			}
		}
	}
	return b, nil
}

// confirm reads the log in b again, in pieces that start at other offsets. A controller
// that mishandles offsets then puts its faults in other places.
func (r LogReader) confirm(b []byte, get func(offset int, buf []byte) error) error {
	buf := make([]byte, cmp.Or(r.Chunk, 4096))
	for offset := 0; offset < len(b); offset += len(buf) {
		buf = buf[:min(len(buf), len(b)-offset)]
		if err := get(offset, buf); err != nil {
			return err
		}
		if !bytes.HasPrefix(b[offset:], buf) {
			return fmt.Errorf("%w: two reads from offset %d on differ", ErrLogIncomplete, offset)
		}
	}
	return nil
}

// inspect fails if a record of the log in b cannot be one: it is the header, which a
// controller that ignores offsets sends, or it is blank where its name and address
// belong. The log is suspect if a record is repeated or is not [plausible].
func inspect(id LogID, b []byte) (suspect bool, _ error) {
	var (
		blank [EntrySize - offNQN]byte
		seed  = maphash.MakeSeed()
		seen  = make(map[uint64]bool)
	)
	h, _ := ParseLogHeader(b) // The caller has checked it.
	n := 0
	for record, err := range h.records(id, b) {
		if n++; err != nil {
			return false, err
		}
		if bytes.Equal(record[offNQN:EntrySize], blank[:]) || bytes.HasPrefix(record, b[:LogHeaderSize]) {
			return false, fmt.Errorf("%w: record %d of %d is missing", ErrLogIncomplete, n, h.Records)
		}
		sum := maphash.Bytes(seed, record)
		suspect, seen[sum] = suspect || seen[sum] || !plausible(id, record, h.variable(id)), true
	}
	return suspect, nil
}

// plausible reports whether a record looks as if it had been read whole and from its
// start: its transport is RDMA, Fibre Channel, TCP or loopback, and it has a known
// subsystem type, a name, an address and, if it is extended, a length.
func plausible(id LogID, record []byte, extended bool) bool {
	return slices.Contains([]byte{1, 2, 3, 254}, record[0]) &&
		record[2] <= subtypeCurrent && (record[2] == 0) == (id == LogHostDiscovery) &&
		record[offNQN] > ' ' && record[offAddr] > ' ' &&
		extended == (len(record) > EntrySize)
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

// MaxTransfer returns the most bytes that one command may move, or limit if that
// is less.
func (c *Controller) MaxTransfer(limit int) int {
	if c.MDTS == 0 {
		return limit
	}
	return int(min(int64(4096)<<min(c.MDTS, 32), int64(limit))) // No page is smaller.
}
