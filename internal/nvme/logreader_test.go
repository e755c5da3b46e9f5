package nvme

import (
	"bytes"
	"errors"
	"io"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A logSource is a controller that refuses offsets past the end of its log.
type logSource struct {
	log      []byte
	before   func(GetLog) error // runs before each command
	commands []GetLog
}

func (s *logSource) get(cmd GetLog, buf []byte) error {
	s.commands = append(s.commands, cmd)
	if s.before != nil {
		if err := s.before(cmd); err != nil {
			return err
		}
	}
	if cmd.Offset >= uint64(len(s.log)) {
		return StatusInvalidField | DNR
	}
	copy(buf, s.log[cmd.Offset:])
	return nil
}

func TestReadEndsWithRAEClear(t *testing.T) {
	s := logSource{log: MarshalLog(1, 0, volumes(5))}
	b, err := LogReader{Get: s.get}.Read(LogDiscovery, 0)
	require.NoError(t, err)
	assert.Equal(t, s.log, b)
	assert.Equal(t, []GetLog{
		{ID: LogDiscovery, Len: 1024, Retain: true},
		{ID: LogDiscovery, Offset: 1024, Len: 4096, Retain: true},
		{ID: LogDiscovery, Offset: 5120, Len: 1024, Retain: true},
		{ID: LogDiscovery, Len: 1024},
	}, s.commands)
}

func TestReadStartsOver(t *testing.T) {
	for _, size := range []int{0, 2, 9, 20} {
		for at := 1; at <= 5; at++ {
			s := logSource{log: MarshalLog(1, 0, volumes(9))}
			next := MarshalLog(2, 0, volumes(size + 1)[1:])
			s.before = func(GetLog) error {
				if len(s.commands) == at {
					s.log = next
				}
				return nil
			}
			b, err := LogReader{Get: s.get}.Read(LogDiscovery, 0)
			require.NoError(t, err)
			assert.Equal(t, next, b, "%d entries from command %d on", size, at)
		}
	}
}

func TestReadObeysDiscoverRestart(t *testing.T) {
	s := logSource{log: MarshalLog(1, 0, volumes(9))}
	s.before = func(GetLog) error {
		if len(s.commands) == 3 {
			return StatusDiscoverRestart | DNR
		}
		return nil
	}
	b, err := LogReader{Get: s.get}.Read(LogDiscovery, 0)
	require.NoError(t, err)
	assert.Equal(t, s.log, b)
}

func TestReadGivesUp(t *testing.T) {
	s := logSource{log: MarshalLog(1, 0, volumes(1))}
	s.before = func(GetLog) error { s.log[0]++; return nil }
	_, err := LogReader{Get: s.get}.Read(LogDiscovery, 0)
	assert.ErrorIs(t, err, ErrLogUnstable)
	assert.Len(t, s.commands, 3*logAttempts)

	s.before = func(GetLog) error { return io.ErrUnexpectedEOF }
	_, err = LogReader{Get: s.get}.Read(LogDiscovery, 0)
	assert.ErrorIs(t, err, io.ErrUnexpectedEOF)
}

func TestReadRefusesHugeLog(t *testing.T) {
	for _, h := range []LogHeader{{Records: 1 << 16}, {Records: 1 << 54}, {Records: 1, Flags: LSPExtended, Length: 1<<32 - 1}} {
		s := logSource{log: make([]byte, LogHeaderSize)}
		h.Put(s.log)
		_, err := LogReader{Get: s.get}.Read(LogDiscovery, LSPExtended)
		assert.ErrorIs(t, err, ErrLogTooLarge)
		assert.Len(t, s.commands, 2, "only the header is read")
	}
}

func TestReadFallsBackToBasicEntries(t *testing.T) {
	var s logSource
	s.before = func(cmd GetLog) error {
		s.log = MarshalLog(1, cmd.LSP, volumes(2))
		clear(s.log[20:24]) // the length is optional
		return nil
	}
	b, err := LogReader{Get: s.get}.Read(LogDiscovery, LSPExtended)
	require.NoError(t, err)
	log, err := ParseLog(b)
	require.NoError(t, err)
	assert.Equal(t, volumes(2), log.Entries)
}

// These faults leave no record blank and repeat no whole piece.
func TestReadChecksSuspectPieces(t *testing.T) {
	for fault, spoil := range map[string]func(log []byte, offset int, buf []byte){
		"a record back":       func(log []byte, offset int, buf []byte) { copy(buf, log[max(offset-EntrySize, 1024):]) },
		"offset rounded down": func(log []byte, offset int, buf []byte) { copy(buf, log[max(offset&^4095, 1024):]) },
		"a quarter of it":     func(log []byte, offset int, buf []byte) { copy(buf, log[offset/4:]) },
		"all ones":            func(_ []byte, _ int, buf []byte) { copy(buf, bytes.Repeat([]byte{0xff}, len(buf))) },
		"header over it":      func(log []byte, _ int, buf []byte) { copy(buf, log[:24]) },
		"end left out":        func(_ []byte, _ int, buf []byte) { clear(buf[max(len(buf)-600, 0):]) },
	} {
		for _, lsp := range []uint8{0, LSPExtended} {
			log := MarshalLog(3, lsp, volumes(20))
			r := LogReader{Get: func(cmd GetLog, buf []byte) error {
				if copy(buf, log[cmd.Offset:]); cmd.Offset > 0 {
					spoil(log, int(cmd.Offset), buf)
				}
				return nil
			}}
			_, err := r.Read(LogDiscovery, lsp)
			assert.ErrorIs(t, err, ErrLogIncomplete, fault)
			r.Whole = len(log)
			if b, err := r.Read(LogDiscovery, lsp); !errors.Is(err, ErrLogIncomplete) {
				assert.True(t, bytes.Equal(log, b), fault)
			}
		}
	}
}

func TestReadTakesOddRecordsThatAreReal(t *testing.T) {
	entries := volumes(20)
	entries[9] = entries[8]
	s := logSource{log: MarshalLog(1, 0, entries)}
	s.log[LogHeaderSize+3*EntrySize] = 0x77 // an unknown transport
	b, err := LogReader{Get: s.get}.Read(LogDiscovery, 0)
	require.NoError(t, err)
	assert.Equal(t, s.log, b)
}
