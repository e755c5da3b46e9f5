package nvme

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

func volume(i int) fabrics.Entry {
	return fabrics.Entry{
		NQN: fabrics.NQN(fmt.Sprint("nqn.2026-01.org.example:vol", i)), Transport: fabrics.TCP,
		Addr: netip.MustParseAddrPort("192.0.2.7:4420"), AdminQueueSize: 32,
	}
}

func volumes(n int) (entries []fabrics.Entry) {
	for i := range n {
		entries = append(entries, volume(i))
	}
	return entries
}

var ornate = []fabrics.Entry{{
	Kind: fabrics.CurrentDiscovery, NQN: fabrics.DiscoveryNQN, Transport: fabrics.TCP,
	Addr: netip.MustParseAddrPort("[2001:db8::7]:8009"), PortID: 0x0102, AdminQueueSize: 128,
	SecureChannel: fabrics.SecureRequired, Authentication: fabrics.AuthThenSecureChannel, Security: fabrics.TLS13,
	FlowControlOptional: true, ZeroHostID: true, DuplicateInfo: true, Persistent: true, NotConnected: true,
	Label: "räck", Attributes: []fabrics.Attribute{{Type: 0xff01, Value: []byte{1, 2, 3, 4}}},
}, {
	NQN: "target-1", Transport: fabrics.RoCE, Addr: netip.MustParseAddrPort("192.0.2.7:4420"),
	Static: true, ControllerID: 5, AdminQueueSize: 32, PartitionKey: 0x8001, Label: "a",
}, {
	Kind: fabrics.Referral, NQN: fabrics.DiscoveryNQN, Transport: fabrics.IWARP,
	Addr: netip.MustParseAddrPort("192.0.2.8:4420"), AdminQueueSize: 32,
}}

var oneHost = fabrics.HostEntry{
	Host: fabrics.HostFor("nqn.2026-01.org.example:host"), Transport: fabrics.RDMA,
	Addr: netip.MustParseAddr("192.0.2.9"), NotConnected: true, Label: "web1",
}

// logOf frames records that are already encoded.
func logOf(flags uint8, records ...[]byte) []byte {
	b := append(make([]byte, LogHeaderSize), slices.Concat(records...)...)
	LogHeader{Records: uint64(len(records)), Flags: flags, Length: uint32(len(b))}.Put(b)
	return b
}

func TestEntryLayout(t *testing.T) {
	b := MarshalLog(9, LSPExtended, ornate[:2])
	assert.Equal(t, []byte{9, 0, 0, 0, 0, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0x2c, 0x0c, 0, 0}, b[:24])

	tcp := b[1024:]
	assert.Equal(t, []byte{3, 2, 3, 0x2d, 2, 1, 0xff, 0xff, 128, 0, 7, 0}, tcp[:12])
	assert.Equal(t, fmt.Sprintf("%-32s", "8009"), string(tcp[32:64]))
	assert.Equal(t, string(fabrics.DiscoveryNQN), strings.TrimRight(string(tcp[256:512]), "\x00"))
	assert.Equal(t, fmt.Sprintf("%-256s", "2001:db8::7"), string(tcp[512:768]))
	assert.EqualValues(t, 2, tcp[768])
	assert.Equal(t, "\x1c\x04\x00\x00\x02\x00\x00\x00"+"\x03\x00\x08\x00räck\x00\x00\x00"+"\x01\xff\x04\x00\x01\x02\x03\x04", string(tcp[1024:1052]))

	rdma := tcp[1052:]
	assert.Equal(t, []byte{1, 1, 2, 0, 0, 0, 5, 0, 32, 0, 0, 0}, rdma[:12])
	assert.Equal(t, []byte{1, 4, 1, 0, 0, 0, 0, 0, 1, 0x80}, rdma[768:778])
	assert.Equal(t, "\x02\x00\x04\x00a\x00\x00\x00", string(rdma[1032:]))
}

func TestLogRoundTrip(t *testing.T) {
	log, err := ParseLog(MarshalLog(7, LSPExtended, ornate))
	require.NoError(t, err)
	assert.Equal(t, ornate, log.Entries)
	assert.EqualValues(t, 7, log.Generation)

	hosts, err := ParseHostLog(logOf(0, AppendHostEntry(nil, &oneHost), AppendHostEntry(nil, &oneHost)))
	require.NoError(t, err)
	assert.Equal(t, []fabrics.HostEntry{oneHost, oneHost}, hosts.Entries)
}

func TestLogMayMixFormats(t *testing.T) {
	for mix := range 8 {
		var records [][]byte
		want := volumes(3)
		for i := range want {
			if mix&(1<<i) != 0 {
				want[i].Label = "extended"
			}
			records = append(records, AppendEntry(nil, &want[i], want[i].Label != ""))
		}
		log, err := ParseLog(logOf(LSPExtended, records...))
		require.NoError(t, err)
		assert.Equal(t, want, log.Entries, "mix %03b", mix)
	}
}

func TestBadRecordCostsOnlyItself(t *testing.T) {
	field := func(offset, size int, text string) func([]byte) {
		return func(b []byte) { clear(b[offset:][:size]); copy(b[offset:], text) }
	}
	for name, c := range map[string]struct {
		change func([]byte)
		usable bool
	}{
		"address padded with zeros": {field(512, 256, "192.0.2.7"), true},
		"NQN padded with spaces":    {field(256, 256, string(volume(1).NQN)+"   "), true},
		"address mapped into IPv6":  {field(512, 256, "::ffff:192.0.2.7"), true},
		"no service":                {field(32, 32, ""), true},
		"attribute of odd length":   {func(b []byte) { b[1028] = 1 }, true},
		"empty address":             {field(512, 256, ""), false},
		"IPv4 wildcard":             {field(512, 256, "0.0.0.0"), false},
		"IPv6 wildcard":             {field(512, 256, "::"), false},
		"wildcard with a zone":      {field(512, 256, "::%eth0"), false},
		"option in the address":     {field(512, 256, "192.0.2.7,tls"), false},
		"option in the service":     {field(32, 32, "4420\ntls"), false},
		"port 0":                    {field(32, 32, "0"), false},
		"port 65536":                {field(32, 32, "65536"), false},
		"escape in the NQN":         {field(256, 256, "nqn\x1b[2J"), false},
		"unterminated NQN":          {field(256, 256, strings.Repeat("n", 256)), false},
		"Fibre Channel":             {func(b []byte) { b[0] = 2 }, false},
		"InfiniBand address":        {func(b []byte) { b[1] = 3 }, false},
		"unknown subsystem type":    {func(b []byte) { b[2] = 9 }, false},
		"unknown requirement":       {func(b []byte) { b[3] = 3 }, false},
		"unknown security":          {func(b []byte) { b[768] = 9 }, false},
	} {
		t.Run(name, func(t *testing.T) {
			want := volumes(3)
			b := MarshalLog(1, LSPExtended, want)
			c.change(b[LogHeaderSize+MinExtendedSize:])
			log, err := ParseLog(b)
			require.NoError(t, err)
			if !c.usable {
				want = slices.Delete(want, 1, 2)
				require.Len(t, log.Skipped, 1)
				assert.NotRegexp(t, "[\x00-\x1f]", log.Skipped[0].Error())
			}
			assert.Equal(t, want, log.Entries)
		})
	}
}

func TestLabelIsMadePrintable(t *testing.T) {
	assert.Equal(t, "a?[2J?b", parseLabel([]byte("a\x1b[2J\xffb   ")))
}

func TestBadLog(t *testing.T) {
	good := MarshalLog(1, LSPExtended, ornate)
	for _, n := range []int{0, 1023, 2048, LogHeaderSize + 3*EntrySize} {
		_, err := ParseLog(good[:n])
		assert.Error(t, err, "cut to %d bytes", n)
	}
	good[16] = 1
	_, err := ParseLog(good)
	assert.ErrorIs(t, err, errors.ErrUnsupported)
}

// FuzzLog checks that every entry of either log is valid and can be served
// again unchanged.
func FuzzLog(f *testing.F) {
	f.Add(MarshalLog(1, 0, volumes(1)))
	f.Add(MarshalLog(1, LSPExtended, ornate[:2]))
	f.Add(logOf(0, AppendHostEntry(nil, &oneHost)))
	f.Fuzz(func(t *testing.T, b []byte) {
		log, _ := ParseLog(b)
		again, err := ParseLog(MarshalLog(1, LSPExtended, log.Entries))
		require.NoError(t, err)
		require.True(t, slices.EqualFunc(log.Entries, again.Entries, fabrics.Entry.Equal))

		hosts, _ := ParseHostLog(b)
		for _, e := range hosts.Entries {
			again, err := ParseHostEntry(AppendHostEntry(nil, &e), netip.Addr{})
			require.NoError(t, err)
			require.True(t, e.Equal(again))
		}

		source := logSource{log: b}
		if read, err := (LogReader{Get: source.get, Max: 1 << 16}).Read(LogDiscovery, LSPExtended); err == nil {
			require.LessOrEqual(t, len(read), 1<<16)
		}
	})
}
