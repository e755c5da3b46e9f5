package dnswire

import (
	"encoding/binary"

	"github.com/miekg/dns"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// A Section is a part of a message that holds records.
type Section int

// The sections, in the order in which they must be written.
const (
	Answer Section = iota + 1
	Authority
	Additional
)

// PointerRecordLen is the size of a record without data whose name is a pointer.
const PointerRecordLen = 2 + recordLen

// A Writer builds a message of up to 16 KiB with compressed names. Names and
// data are given in uncompressed wire form. It never refuses anything: to fill
// a packet, take a [Writer.Mark], write, and [Writer.Rewind] if [Writer.Len] is
// too great.
type Writer struct {
	// Conventional leaves the names in SRV and NSEC data uncompressed, for a
	// reader that knows only unicast DNS (RFC 6762 §18.14).
	Conventional bool

	buf      []byte
	counts   [4]uint16
	suffixes []suffix
}

// A suffix is the tail of a name that a later name can point to.
type suffix struct {
	wire string
	off  uint16
}

// A Mark is a state of a [Writer].
type Mark struct {
	len, suffixes int
	counts        [4]uint16
}

// Reset starts a new message.
func (w *Writer) Reset() {
	w.buf = append(w.buf[:0], make([]byte, HeaderLen)...)
	w.Conventional, w.counts, w.suffixes = false, [4]uint16{}, w.suffixes[:0]
}

// Len returns the size of the message so far.
func (w *Writer) Len() int { return len(w.buf) }

// Empty reports whether the message is a header alone.
func (w *Writer) Empty() bool { return len(w.buf) == HeaderLen }

// Mark returns the present state.
func (w *Writer) Mark() Mark { return Mark{len(w.buf), len(w.suffixes), w.counts} }

// Rewind undoes all that was written since m.
func (w *Writer) Rewind(m Mark) {
	w.buf, w.suffixes, w.counts = w.buf[:m.len], w.suffixes[:m.suffixes], m.counts
}

// Finish fills in the header and returns the message, which is valid until the
// next Reset.
func (w *Writer) Finish(id uint16, flags Flags) []byte {
	be := binary.BigEndian
	be.PutUint16(w.buf, id)
	be.PutUint16(w.buf[2:], uint16(flags))
	for i, n := range w.counts {
		be.PutUint16(w.buf[4+2*i:], n)
	}
	return w.buf
}

// Question adds a question.
func (w *Writer) Question(name string, t dnssd.RecordType, class Class) {
	w.counts[0]++
	w.name(name)
	w.typeAndClass(t, class)
}

// Record adds a record, whose data must be well formed.
func (w *Writer) Record(s Section, name string, t dnssd.RecordType, class Class, ttl uint32, data string) {
	w.counts[s]++
	w.name(name)
	w.typeAndClass(t, class)
	w.buf = append(binary.BigEndian.AppendUint32(w.buf, ttl), 0, 0)
	start := len(w.buf)
	if prefix, names, _ := layout(t); !w.Conventional || t == dnssd.TypePTR {
		w.buf, data = append(w.buf, data[:prefix]...), data[prefix:]
		for range names {
			end := nameLen(data)
			w.name(data[:end])
			data = data[end:]
		}
	}
	w.buf = append(w.buf, data...)
	binary.BigEndian.PutUint16(w.buf[start-2:], uint16(len(w.buf)-start))
}

// OPTLen is the size of the record that [Writer.OPT] adds.
const OPTLen = 1 + recordLen

// OPT adds an EDNS record that gives the largest message we take (RFC 6891 §6.1.2).
func (w *Writer) OPT(udpSize uint16) {
	w.Record(Additional, "\x00", dnssd.RecordType(dns.TypeOPT), Class(udpSize), 0, "")
}

func (w *Writer) typeAndClass(t dnssd.RecordType, class Class) {
	w.buf = append(w.buf, byte(t>>8), byte(t), byte(class>>8), byte(class))
}

// name writes a name, ending in a pointer if its tail was written before. The
// match is exact, so that every name keeps its case.
func (w *Writer) name(wire string) {
	for len(wire) > 1 {
		for i := range w.suffixes {
			if s := &w.suffixes[i]; s.wire == wire {
				w.buf = binary.BigEndian.AppendUint16(w.buf, 0xc000|s.off)
				return
			}
		}
		if len(w.buf) < 0x4000 {
			w.suffixes = append(w.suffixes, suffix{wire, uint16(len(w.buf))})
		}
		end := 1 + int(wire[0])
		w.buf, wire = append(w.buf, wire[:end]...), wire[end:]
	}
	w.buf = append(w.buf, 0)
}
