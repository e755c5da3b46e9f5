package nvme

// A LogID names a log page.
type LogID uint8

// The log pages.
const (
	LogSupported         LogID = 0x00
	LogError             LogID = 0x01
	LogHealth            LogID = 0x02
	LogFirmware          LogID = 0x03
	LogChangedNamespaces LogID = 0x04
	LogEffects           LogID = 0x05
	LogANA               LogID = 0x0c
	LogFeatures          LogID = 0x12
	LogDiscovery         LogID = 0x70
	LogHostDiscovery     LogID = 0x71
)

// Bits of the log specific parameter of the discovery logs (Figures 293 and
// 298). The same bits say what is supported in [LogSupported], and what was
// granted in a log's header.
const (
	LSPExtended  = 1 << 0 // EXTDLPE
	LSPPortLocal = 1 << 1 // PLEO
	LSPAll       = 1 << 2 // ALLSUBE
	LSPAllHosts  = 1 << 0 // ALLHOSTE, of LogHostDiscovery
)

// GetLog holds the fields of a Get Log Page command.
type GetLog struct {
	ID     LogID
	LSP    uint8
	Retain bool   // RAE: leave the log's asynchronous event masked
	Offset uint64 // bytes, a multiple of 4
	Len    uint64 // bytes, a positive multiple of 4
	Index  bool   // Offset counts records, not bytes
}

// SQE returns the command, without its identifier and data pointer.
func (g GetLog) SQE() SQE {
	s := NewSQE(OpGetLogPage)
	s[40], s[41] = byte(g.ID), g.LSP&0x7f|bit[uint8](g.Retain, 7)
	le.PutUint32(s[42:], uint32(g.Len/4-1))
	s.SetCDW64(12, g.Offset)
	s.SetCDW(14, bit[uint32](g.Index, 23))
	return s
}

// GetLog returns the fields of a Get Log Page command.
func (s *SQE) GetLog() GetLog {
	return GetLog{
		ID:     LogID(s[40]),
		LSP:    s[41] & 0x7f,
		Retain: s[41]&0x80 != 0,
		Offset: s.CDW64(12),
		Len:    (uint64(le.Uint32(s[42:])) + 1) * 4,
		Index:  s.CDW(14)&(1<<23) != 0,
	}
}

// SupportedLogs is the Supported Log Pages log page.
type SupportedLogs [1024]byte

// Add marks a log page as supported, with the given bits of its LSP.
func (l *SupportedLogs) Add(id LogID, lsp uint8) {
	le.PutUint32(l[4*int(id):], 1|uint32(lsp)<<16)
}

// Lookup returns the supported bits of a log page's LSP, and whether the page
// is supported at all.
func (l *SupportedLogs) Lookup(id LogID) (lsp uint8, ok bool) {
	v := le.Uint32(l[4*int(id):])
	return uint8(v >> 16), v&1 != 0
}

// A Feature names what Get Features and Set Features act on.
type Feature uint8

// The features.
const (
	FeatureWriteCache Feature = 0x06
	FeatureQueues     Feature = 0x07
	FeatureEvents     Feature = 0x0b // an EventMask
	FeatureKeepAlive  Feature = 0x0f // milliseconds
)

// SetFeature returns the command that sets f to v.
func SetFeature(f Feature, v uint32) SQE {
	s := NewSQE(OpSetFeatures)
	s.SetCDW(10, uint32(f))
	s.SetCDW(11, v)
	return s
}

// Feature returns the feature that a Get Features or Set Features command
// names, and the value to set.
func (s *SQE) Feature() (f Feature, v uint32) { return Feature(s[40]), s.CDW(11) }

// An EventMask is a set of notices, supported (OAES) or enabled
// ([FeatureEvents]).
type EventMask uint32

// The notices.
const (
	MaskNamespaces    EventMask = 1 << 8
	MaskANA           EventMask = 1 << 11
	MaskHostDiscovery EventMask = 1 << 30
	MaskDiscovery     EventMask = 1 << 31
)

// An Event is the result of an Asynchronous Event Request: the log page to
// read in bits 23:16, the information in 15:8 and the type in 2:0 (Figure 151).
type Event uint32

// The notices that a log page changed.
const (
	EventNamespaces    Event = 0x04_00_02
	EventANA           Event = 0x0c_03_02
	EventDiscovery     Event = 0x70_f0_02
	EventHostDiscovery Event = 0x71_f1_02
)

// Log returns the log page that clears the event.
func (e Event) Log() LogID { return LogID(e >> 16) }
