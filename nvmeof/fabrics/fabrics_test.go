package fabrics

import (
	"encoding/json"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestNQN(t *testing.T) {
	const prefix = "nqn.2026-01.org.example:"
	const valid, readable, neither = 0, 1, 2
	for name, want := range map[string]int{
		string(DiscoveryNQN): valid,
		string(NewNQN()):     valid,
		"nqn.1988-11.com.dell:SFSS:1:20221122170722e8":      valid,
		"nqn.2026-01.com.3par:räck":                         valid,
		prefix + strings.Repeat("x", MaxNQNLen-len(prefix)): valid,

		"target-1":                        readable,
		"NQN.2026-01.org.example:a":       readable,
		"nqn.2026-13.org.example:a":       readable,
		"nqn.26-01.org.example:a":         readable,
		"nqn.2026-01.org.example":         readable,
		"nqn.2026-01.org..example:a":      readable,
		"nqn.2026-01.org.-example:a":      readable,
		"nqn.2026-01.org.exämple:a":       readable,
		prefix:                            readable,
		uuidPrefix + "1234":               readable,
		string(DiscoveryNQN) + ".example": readable,

		"":                 neither,
		prefix + "a\nb":    neither,
		prefix + "a\x00":   neither,
		prefix + "\x1b[2J": neither,
		prefix + "\u009b":  neither,
		prefix + "\u202e":  neither,
		prefix + "\xff":    neither,
		prefix + strings.Repeat("x", MaxNQNLen-len(prefix)+1): neither,
	} {
		parsed, err := ParseNQN(name)
		if assert.Equal(t, want != neither, err == nil, "ParseNQN(%q): %v", name, err) && err == nil {
			assert.EqualValues(t, name, parsed)
		}
		err = NQN(name).Validate()
		if assert.Equal(t, want == valid, err == nil, "Validate(%q): %v", name, err) && err != nil {
			assert.ErrorIs(t, err, ErrInvalid)
			assert.NotRegexp(t, `\p{C}`, err.Error())
		}
	}
}

func TestUUID(t *testing.T) {
	u, err := ParseUUID("F81D4FAE-7dec-11d0-a765-00a0c91e6bf6")
	require.NoError(t, err)
	assert.Equal(t, []byte{0xf8, 0x1d, 0x4f, 0xae, 0x7d}, u[:5])
	assert.EqualValues(t, "nqn.2014-08.org.nvmexpress:uuid:f81d4fae-7dec-11d0-a765-00a0c91e6bf6", u.NQN())
	for _, s := range []string{"", "f81d4fae7dec11d0a76500a0c91e6bf6", "g81d4fae-7dec-11d0-a765-00a0c91e6bf6"} {
		assert.ErrorIs(t, u.UnmarshalText([]byte(s)), ErrInvalid)
	}
	assert.Regexp(t, `^.{14}4.{4}[89ab]`, NewUUID().String())
	assert.NotEqual(t, NewUUID(), NewUUID())
}

// Identities in the field depend on this value never changing.
func TestDeriveUUID(t *testing.T) {
	assert.Equal(t, "430fb1b4-ac43-816e-8a81-fab27a1930ab", DeriveUUID("ab", "c").String())
	assert.NotEqual(t, DeriveUUID("ab", "c"), DeriveUUID("a", "bc"))
}

func TestHostFor(t *testing.T) {
	h := NewHost()
	assert.Equal(t, h, HostFor(h.NQN))
	assert.Equal(t, Host{"target-1", DeriveUUID("target-1")}, HostFor("target-1"))
	assert.False(t, HostFor(UUID{}.NQN()).ID.IsZero())
}

func TestTransport(t *testing.T) {
	for text, want := range map[string]Transport{"tcp": TCP, "RoCE": RoCE, "IWARP": IWARP, "rdma": RDMA} {
		got, err := ParseTransport(text)
		require.NoError(t, err)
		assert.Equal(t, want, got)
		assert.Equal(t, strings.ToLower(text), got.String())
		assert.Equal(t, want != TCP, got.IsRDMA())
		assert.True(t, got.IsValid())
	}
	_, err := ParseTransport("")
	assert.EqualError(t, err, `invalid transport "": must be one of tcp, roce, iwarp, rdma`)
	text, err := Transport(0).MarshalText()
	assert.NoError(t, err)
	unset := TCP
	assert.NoError(t, unset.UnmarshalText(text))
	assert.Zero(t, unset)
	_, err = Transport(9).MarshalText()
	assert.ErrorIs(t, err, ErrInvalid)
	assert.Equal(t, "transport(9)", Transport(9).String())
}

// full returns entries with no field left zero.
func full() (Entry, HostEntry) {
	attrs := []Attribute{{0xff00, []byte("abcd")}}
	return Entry{
			Referral, "target-1", RoCE, netip.MustParseAddrPort("192.0.2.7:4420"), 1, true, 2, 64,
			SecureRequired, AuthRequired, TLS13, 3, true, true, true, true, true, "räck", attrs,
		},
		HostEntry{NewHost(), TCP, netip.MustParseAddr("2001:db8::9"), TLS12, 3, true, "web1", attrs}
}

func TestValidate(t *testing.T) {
	addr := func(s string) func(*Entry) { return func(e *Entry) { e.Addr = netip.MustParseAddrPort(s) } }
	for i, spoil := range []func(*Entry){
		addr("0.0.0.0:4420"), addr("[::%eth0]:4420"), addr("[::ffff:0.0.0.0]:4420"), addr("224.0.0.1:4420"), addr("192.0.2.7:0"),
		addr("255.255.255.255:4420"),
		func(e *Entry) { e.Addr = netip.AddrPortFrom(netip.Addr{}, 4420) },
		func(e *Entry) { e.NQN = "" },
		func(e *Entry) { e.Kind = 3 },
		func(e *Entry) { e.Transport = 0 },
		func(e *Entry) { e.Static = false },
		func(e *Entry) { e.ControllerID = 0xfff0 },
		func(e *Entry) { e.Label = "a\tb" },
		func(e *Entry) { e.Label = strings.Repeat("x", MaxLabelLen+1) },
		func(e *Entry) { e.Attributes[0].Type = 2 },
		func(e *Entry) { e.Attributes[0].Value = []byte("abc") },
		func(e *Entry) { e.Attributes[0].Value = make([]byte, MaxAttributesLen) },
	} {
		e, _ := full()
		require.NoError(t, e.Validate())
		spoil(&e)
		assert.ErrorIs(t, e.Validate(), ErrInvalid, i)
	}
	_, h := full()
	require.NoError(t, h.Validate())
	h.Addr = netip.IPv6Unspecified()
	assert.ErrorIs(t, h.Validate(), ErrInvalid)
}

func TestNeedsSecureChannel(t *testing.T) {
	assert.True(t, Entry{SecureChannel: SecureRequired}.NeedsSecureChannel())
	assert.True(t, Entry{Authentication: AuthThenSecureChannel}.NeedsSecureChannel())
	assert.False(t, Entry{SecureChannel: SecureNotRequired, Security: TLS13}.NeedsSecureChannel())
}

// checkValue fails if a field is added to E and forgotten by Equal.
func checkValue[E interface{ Equal(E) bool }](t *testing.T, e E) {
	for i := range reflect.TypeFor[E]().NumField() {
		other := e
		reflect.ValueOf(&other).Elem().Field(i).SetZero()
		assert.False(t, e.Equal(other), reflect.TypeFor[E]().Field(i).Name)
	}
	text, err := json.Marshal(e)
	require.NoError(t, err)
	var back E
	require.NoError(t, json.Unmarshal(text, &back))
	assert.True(t, e.Equal(back), "%s", text)
}

func TestEntriesAreValues(t *testing.T) {
	e, h := full()
	checkValue(t, e)
	checkValue(t, h)
	e.Clone().Attributes[0].Value[0] = 'X'
	h.Clone().Attributes[0].Value[1] = 'X'
	assert.Equal(t, "abcd", string(e.Attributes[0].Value))
	assert.True(t, Entry{}.Equal(Entry{AdminQueueSize: 32}))
}
