package dnswire

import (
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// response returns a packet that claims count answers and holds records.
func response(count byte, records ...string) []byte {
	return []byte("\x00\x00\x84\x00\x00\x00\x00" + string(count) + "\x00\x00\x00\x00" + strings.Join(records, ""))
}

func rawRecord(name string, t dnssd.RecordType, data string) string {
	return name + string([]byte{0, byte(t), 0x80, 1, 0, 0, 0, 120, byte(len(data) >> 8), byte(len(data))}) + data
}

var goodRecord = rawRecord("\x03Box\x05local\x00", dnssd.TypeA, "\xc0\x00\x02\x01")

func TestMalformedRecordCostsOnlyItself(t *testing.T) {
	const box = "\xc0\x0c"
	for name, bad := range map[string]string{
		"empty A":                   rawRecord(box, dnssd.TypeA, ""),
		"short AAAA":                rawRecord(box, dnssd.TypeAAAA, "1234"),
		"2-byte SRV":                rawRecord(box, dnssd.TypeSRV, "\x00\x00"),
		"SRV without a target":      rawRecord(box, dnssd.TypeSRV, "\x00\x00\x00\x00\x00\x50"),
		"PTR that runs over":        rawRecord(box, dnssd.TypePTR, "\x09a"),
		"PTR with more after it":    rawRecord(box, dnssd.TypePTR, box+"x"),
		"TXT that runs over":        rawRecord(box, dnssd.TypeTXT, "\x05k=v"),
		"NSEC with 2-byte fields":   rawRecord(box, dnssd.TypeNSEC, box+"\x00\x00\x00\x04\x00\x00\x00\x08"),
		"NSEC without a bitmap":     rawRecord(box, dnssd.TypeNSEC, box),
		"name that points ahead":    rawRecord("\xc0\xff", dnssd.TypeA, "1234"),
		"name that loops":           rawRecord("\x01a\xc0"+string(byte(HeaderLen+len(goodRecord))), dnssd.TypeA, "1234"),
		"name over 255 bytes":       rawRecord(strings.Repeat("\x01a", 123)+box, dnssd.TypeA, "1234"),
		"long name without pointer": rawRecord(strings.Repeat("\x01a", 200)+"\x00", dnssd.TypeA, "1234"),
	} {
		var m Message
		require.NoError(t, m.Unpack(response(3, goodRecord, bad, goodRecord)), name)
		assert.Len(t, m.Answers, 2, name)
		assert.Equal(t, 1, m.Malformed, name)
	}
}

func TestCutOffTailKeepsWhatCameBefore(t *testing.T) {
	for cut := range len(goodRecord) {
		var m Message
		require.NoError(t, m.Unpack(response(9, goodRecord, goodRecord[:cut])))
		require.Equal(t, 1, m.Malformed)
		require.Equal(t, []Record{{
			Name: []byte("\x03Box\x05local\x00"), Key: []byte("\x03box\x05local\x00"),
			Data: []byte{192, 0, 2, 1}, DataKey: []byte{192, 0, 2, 1},
			TTL: 120, Type: dnssd.TypeA, Class: ClassIN, Flush: true,
		}}, m.Answers)
	}
	var m Message
	assert.ErrorIs(t, m.Unpack(make([]byte, 11)), ErrMalformed)
	assert.ErrorIs(t, m.Unpack([]byte("\x00\x00\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x01a\x00\x00")), ErrMalformed)
}

// RFC 6762 §18.14: names in the data of these types are compressed and expanded.
func TestCompressionAgreesWithMiekg(t *testing.T) {
	for _, text := range []string{
		"NS X.local.", "CNAME X.local.", "PTR X.local.", "DNAME X.local.", "SOA X.local. y.local. 1 2 3 4 5", "MX 1 X.local.", "AFSDB 1 X.local.",
		"RT 1 X.local.", "KX 1 X.local.", "RP X.local. y.local.", "PX 1 X.local. y.local.", "SRV 65 66 67 X.local.", "NSEC X.local. A AAAA",
	} {
		rr, err := dns.NewRR("X.local. 120 " + text)
		require.NoError(t, err)
		plain, err := (&dns.Msg{Answer: []dns.RR{rr}}).Pack()
		require.NoError(t, err)
		var m, back Message
		require.NoError(t, m.Unpack(plain))
		compressed := rewrite(&m)
		assert.Less(t, len(compressed), len(plain), text)

		var theirs dns.Msg
		require.NoError(t, theirs.Unpack(compressed))
		assert.Equal(t, rr.String(), theirs.Answer[0].String())
		require.NoError(t, back.Unpack(compressed))
		assert.Equal(t, m.Records, back.Records)
	}
}

func TestConventionalLeavesSRVUncompressed(t *testing.T) {
	var w Writer
	w.Reset()
	w.Conventional = true
	data := "\x00\x00\x00\x00\x00\x50\x01a\x00"
	w.Record(Answer, "\x01a\x00", dnssd.TypeSRV, ClassIN, 10, data)
	assert.True(t, strings.HasSuffix(string(w.Finish(0, 0)), data))
}

func TestDataKey(t *testing.T) {
	assert.Equal(t, "\x00A\x00B\x00C\x01x\x00", DataKey(dnssd.TypeSRV, "\x00A\x00B\x00C\x01X\x00"), "numbers are not letters")
	assert.Equal(t, "\x01K", DataKey(dnssd.TypeTXT, "\x01K"))
	key := DataKey(dnssd.TypeNSEC, NSEC("\x01a\x00", []dnssd.RecordType{dnssd.TypeA, dnssd.TypeTXT}))
	assert.Equal(t, key, DataKey(dnssd.TypeNSEC, "\x05other\x00\x00\x03\x40\x00\x80"), "RFC 6762 §6.1: the next name is ignored")
	for typ, want := range map[dnssd.RecordType]bool{dnssd.TypeA: false, dnssd.TypeTXT: false, dnssd.TypePTR: true, dnssd.TypeAAAA: true, dnssd.TypeANY: false, 300: false} {
		assert.Equal(t, want, Denies(key, typ), typ)
	}
}

// rewrite writes m out again, with all its records as answers.
func rewrite(m *Message) []byte {
	bit := map[bool]Class{true: TopBit}
	var w Writer
	w.Reset()
	for _, q := range m.Questions {
		w.Question(string(q.Name), q.Type, q.Class|bit[q.Unicast])
	}
	for _, r := range m.Records {
		mark := w.Mark() // a record that is taken back leaves no trace
		w.Record(Answer, "\x04gone"+string(r.Name[len(r.Name)-1:]), r.Type, r.Class, 0, string(r.Data))
		w.Rewind(mark)
		w.Record(Answer, string(r.Name), r.Type, r.Class|bit[r.Flush], r.TTL, string(r.Data))
	}
	return w.Finish(m.ID, m.Flags)
}

func TestRoundTripProperty(t *testing.T) {
	rng := rand.New(rand.NewPCG(4, 4))
	name := func() dnssd.Name {
		labels := make([]string, rng.IntN(5))
		for i := range labels {
			labels[i] = []string{"a", "A", "a.b", `\`, "local", "\x00\xc0", strings.Repeat("é", 30)}[rng.IntN(7)]
		}
		n, _ := dnssd.NewName(labels...)
		return n
	}
	for range 300 {
		var w Writer
		w.Reset()
		want := make([]dnssd.Record, rng.IntN(30))
		for i := range want {
			want[i] = []dnssd.Record{
				dnssd.NewPTR(name(), name()),
				dnssd.NewSRV(name(), dnssd.SRV{Port: uint16(rng.Uint32()), Target: name()}),
				{Name: name(), Type: dnssd.TypeTXT, Data: "\x05k=a\\b"},
			}[rng.IntN(3)]
			w.Record(Answer, want[i].Name.Wire(), want[i].Type, ClassIN, 1, want[i].Data)
		}
		var m Message
		require.NoError(t, m.Unpack(w.Finish(0, Response)))
		require.Len(t, m.Answers, len(want))
		for i, r := range m.Answers {
			require.Equal(t, want[i].Name.Wire()+want[i].Data, string(r.Name)+string(r.Data))
		}
	}
}

func FuzzUnpack(f *testing.F) {
	f.Add(response(3, goodRecord, rawRecord("\x01s\xc0\x10", dnssd.TypeSRV, "\x00\x00\x00\x00\x00\x50\xc0\x0c"), rawRecord("\xc0\x0c", dnssd.TypeNSEC, "\xc0\x0c\x00\x01\x40")))
	f.Add([]byte("\x00\x00\x00\x00\x00\x01\x00\x00\x00\x00\x00\x01\x01a\x00\x00\xff\x80\x01\x00\x00\x29\x05\xa0\x00\x00\x00\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, packet []byte) {
		var m, back Message
		if len(packet) > 9000 || m.Unpack(packet) != nil {
			return
		}
		for _, r := range m.Records {
			n, err := dnssd.NameFromWire(string(r.Name))
			require.NoError(t, err)
			require.Equal(t, n.Canonical().Wire(), string(r.Key))
			require.Equal(t, string(r.DataKey), DataKey(r.Type, string(r.Data)))
		}
		require.NoError(t, back.Unpack(rewrite(&m)))
		require.Zero(t, back.Malformed)
		require.Equal(t, m.Questions, back.Questions)
		require.Equal(t, m.Records, back.Records)
	})
}
