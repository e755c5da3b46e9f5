package fakedc

// Steps picks the commands that take each optional step.
var Steps = map[string]func(Command) bool{
	"KATO":         func(c Command) bool { return c[0] == fabrics && c[4] == 1 && le.Uint32(c[48:]) != 0 },
	"Keep Alive":   func(c Command) bool { return c[0] == KeepAlive },
	"log 00h":      func(c Command) bool { return c.Reads(0x00) },
	"log 71h":      func(c Command) bool { return c.Reads(0x71) },
	"ALLHOSTE":     func(c Command) bool { return c.Reads(0x71) && c[41]&1 != 0 },
	"Set Features": func(c Command) bool { return c[0] == SetFeatures },
	"event bit 30": func(c Command) bool { return c[0] == SetFeatures && c[47]&0x40 != 0 },
	"AER":          func(c Command) bool { return c[0] == AsyncEvent },
	"EXTDLPE":      func(c Command) bool { return c.Reads(0x70) && c[41]&1 != 0 },
	"ALLSUBE":      func(c Command) bool { return c.Reads(0x70) && c[41]&4 != 0 },
	"RAE":          func(c Command) bool { return c.Reads(0x70) && c[41]&0x80 != 0 },
	"offset":       func(c Command) bool { return c.Reads(0x70) && c.Offset() != 0 },
	"long read":    func(c Command) bool { return c.Reads(0x70) && c.Len() > 4096 },
	"DIM":          func(c Command) bool { return c[0] == DIM },
}

// Failures names the ways in which a step may fail.
var Failures = map[string]Reaction{
	"invalid field":  0x002,
	"internal error": 0x006,
	"status 182h":    0x182, // Connect Invalid Parameters
	"status 190h":    0x190, // Discover Restart
	"ignored":        Ignore,
	"hung up on":     HangUp,
}

// Mishandlings are values for [Controller.Data] that spoil a read at an offset.
var Mishandlings = map[string]func(log []byte, offset, n int) []byte{
	"offset ignored":      func(log []byte, _, n int) []byte { return Slice(log, 0, n) },
	"offset stuck":        func(log []byte, offset, n int) []byte { return Slice(log, min(offset, 1024), n) },
	"offset of 16 bits":   func(log []byte, offset, n int) []byte { return Slice(log, offset&0xffff, n) },
	"offset in dwords":    func(log []byte, offset, n int) []byte { return Slice(log, 4*offset, n) },
	"offset rounded down": func(log []byte, offset, n int) []byte { return Slice(log, offset&^4095, n) },
	"zeros": func(log []byte, offset, n int) []byte {
		if offset > 0 {
			log = nil
		}
		return Slice(log, offset, n)
	},
	"short": func(log []byte, offset, n int) []byte {
		if offset > 0 {
			n /= 2
		}
		return Slice(log, offset, n)
	},
}
