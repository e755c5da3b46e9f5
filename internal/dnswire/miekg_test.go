package dnswire_test

import (
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
)

func packRecords(t testing.TB, records ...dnssd.Record) []byte {
	m := new(dns.Msg).SetQuestion("example.org.", dns.TypeANY)
	m.Compress = true
	for _, r := range records {
		m.Answer = append(m.Answer, dnswire.ToRR(r))
	}
	b, err := m.Pack()
	require.NoError(t, err)
	return b
}

func unpackRecords(b []byte) (records []dnssd.Record, err error) {
	m, err := dnswire.UnpackMsg(b)
	if err != nil {
		return nil, err
	}
	for _, rr := range m.Answer {
		if r, ok := dnswire.FromRR(rr); ok {
			records = append(records, r)
		}
	}
	return records, nil
}

func TestMiekgKeepsEveryByte(t *testing.T) {
	for c := range 256 {
		text := string([]byte{'a', byte(c), '1', '2', '3', byte(c)})
		name, err := dnssd.NewName(text, "example", "org")
		require.NoError(t, err)
		want := []dnssd.Record{
			dnssd.NewPTR(name, name), dnssd.NewSRV(name, dnssd.SRV{Port: 1, Target: name}),
			{Name: name, Type: dnssd.TypeTXT, TTL: time.Second, Data: "\x06" + text + "\x00"},
		}
		got, err := unpackRecords(packRecords(t, want...))
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
}

func TestMiekgLosesOnlyTheBadRecord(t *testing.T) {
	name := dnssd.MustParseName("example.org")
	good := dnssd.NewPTR(name, name)
	for _, bad := range []dnssd.Record{
		{Type: dnssd.TypeA}, {Type: dnssd.TypeA, Data: "abc"}, {Type: dnssd.TypeSRV, Data: "ab"}, {Type: dnssd.TypePTR},
		{Type: dnssd.TypeTXT, Data: "\x09short"}, {Type: dnssd.TypeNSEC, Data: "\x00\x00\x00\x00\x04\x40"},
	} {
		got, err := unpackRecords(packRecords(t, good, bad, good))
		require.NoError(t, err)
		assert.Equal(t, []dnssd.Record{good, good}, got, "%v", bad)
	}
}

func TestMiekgOverstatedCount(t *testing.T) {
	b := packRecords(t, dnssd.NewPTR(dnssd.Name{}, dnssd.Name{}))
	b[7]++
	_, err := dnswire.UnpackMsg(b)
	assert.ErrorContains(t, err, "after 1 of the 2 records")
	b[2] |= 0x02 // TC
	m, err := dnswire.UnpackMsg(b)
	require.NoError(t, err)
	assert.True(t, m.Truncated)
}

func FuzzUnpackMsg(f *testing.F) {
	name := dnssd.MustParseName(`a\.b.example.org`)
	f.Add(packRecords(f, dnssd.NewPTR(name, name), dnssd.NewSRV(name, dnssd.SRV{Target: name}), dnssd.Record{Name: name, Type: dnssd.TypeTXT, Data: "\x03k=v"}))
	f.Fuzz(func(t *testing.T, b []byte) {
		records, _ := unpackRecords(b)
		for _, r := range records {
			if r.Type == dnssd.TypePTR || r.Type == dnssd.TypeSRV || r.Type == dnssd.TypeTXT {
				again, err := unpackRecords(packRecords(t, r))
				require.NoError(t, err)
				require.Len(t, again, 1)
				require.Equal(t, r.Data, again[0].Data)
			}
		}
	})
}
