package nvme

import (
	"errors"
	"fmt"
	"iter"
	"net/netip"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// LogHeaderSize is the size of the header of both discovery logs.
const LogHeaderSize = 1024

// A LogHeader starts a discovery log (Figures 296 and 300).
type LogHeader struct {
	Generation uint64
	Records    uint64
	Format     uint16
	Flags      uint8  // the bits of the LSP that were honored
	Length     uint32 // of the whole log; 0 if not reported
}

// ParseLogHeader decodes the header at the start of b.
func ParseLogHeader(b []byte) (LogHeader, error) {
	if len(b) < LogHeaderSize {
		return LogHeader{}, fmt.Errorf("discovery log of %d bytes has no header", len(b))
	}
	h := LogHeader{le.Uint64(b), le.Uint64(b[8:]), le.Uint16(b[16:]), b[18], le.Uint32(b[20:])}
	if h.Format != 0 {
		return h, fmt.Errorf("discovery log has record format %d: %w", h.Format, errors.ErrUnsupported)
	}
	return h, nil
}

// Put writes h over the start of b.
func (h LogHeader) Put(b []byte) {
	le.PutUint64(b, h.Generation)
	le.PutUint64(b[8:], h.Records)
	le.PutUint16(b[16:], h.Format)
	b[18] = h.Flags
	le.PutUint32(b[20:], h.Length)
}

// MarshalLog returns the discovery log page that lists entries, which the
// caller has validated. They are extended if flags has [LSPExtended].
func MarshalLog(generation uint64, flags uint8, entries []fabrics.Entry) []byte {
	b := make([]byte, LogHeaderSize, LogHeaderSize+len(entries)*MinExtendedSize)
	for i := range entries {
		b = AppendEntry(b, &entries[i], flags&LSPExtended != 0)
	}
	LogHeader{generation, uint64(len(entries)), 0, flags, uint32(len(b))}.Put(b)
	return b
}

// A Log is a decoded discovery log of entries of type E.
type Log[E any] struct {
	LogHeader
	Entries []E
	Skipped []error // why each of the other records is unusable
}

// ParseLog decodes a whole discovery log page. A record that cannot be used
// costs that record only, and malformed attributes cost only themselves.
func ParseLog(b []byte) (Log[fabrics.Entry], error) {
	return parseLog(b, LogDiscovery, func(b []byte) (fabrics.Entry, error) {
		e, err := ParseEntry(b, netip.Addr{})
		if err != nil && len(b) > EntrySize {
			return ParseEntry(b[:EntrySize], netip.Addr{})
		}
		return e, err
	})
}

// ParseHostLog decodes a whole host discovery log page. A record that cannot be
// used costs that record only.
func ParseHostLog(b []byte) (Log[fabrics.HostEntry], error) {
	return parseLog(b, LogHostDiscovery, func(b []byte) (fabrics.HostEntry, error) {
		return ParseHostEntry(b, netip.Addr{})
	})
}

func parseLog[E any](b []byte, id LogID, parse func([]byte) (E, error)) (Log[E], error) {
	h, err := ParseLogHeader(b)
	if err != nil {
		return Log[E]{}, err
	}
	log := Log[E]{LogHeader: h, Entries: make([]E, 0, min(h.Records, uint64(len(b)/EntrySize)))}
	for record, err := range h.records(id, b) {
		if err != nil {
			return Log[E]{}, err
		}
		if e, err := parse(record); err != nil {
			log.Skipped = append(log.Skipped, err)
		} else {
			log.Entries = append(log.Entries, e)
		}
	}
	return log, nil
}

// records yields each record of the log page that h starts, or ends with an error.
func (h LogHeader) records(id LogID, page []byte) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		b := page[LogHeaderSize:]
		for i := range h.Records {
			size := EntrySize
			if n, ok := ExtendedSize(b); ok && h.variable(id) {
				size = n
			}
			if size > len(b) {
				yield(nil, fmt.Errorf("%w: it ends within record %d of %d", ErrLogIncomplete, i+1, h.Records))
				return
			}
			if !yield(b[:size], nil) {
				return
			}
			b = b[size:]
		}
	}
}

// variable reports whether the records of log id may differ in size.
func (h LogHeader) variable(id LogID) bool {
	return id == LogHostDiscovery || h.Flags&LSPExtended != 0
}
