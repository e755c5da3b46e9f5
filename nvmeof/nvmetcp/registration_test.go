package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// registrar returns a client, and what its server's hook receives.
func registrar(t *testing.T) (*Client, chan Registration) {
	got := make(chan Registration, 9)
	r := newRig(t, ServerConfig{Register: func(_ context.Context, _ Peer, r Registration) error { got <- r; return nil }})
	return r.dial(ClientConfig{Host: testHost, HeaderDigest: true, DataDigest: true}), got
}

func TestRegister(t *testing.T) {
	c, got := registrar(t)
	labelled := volumes(2)
	labelled[1].Label = "second"
	for _, r := range []Registration{
		{Entries: volumes(7), Name: "array", Version: "1.2"}, // fills the capsule
		{Entries: volumes(8), ByPortID: true, PortLocal: true},
		{Task: Deregister, Entries: volumes(200)},
		{Task: Update, Entries: labelled},
		{Hosts: []fabrics.HostEntry{hostEntry()}},
	} {
		require.NoError(t, c.Register(t.Context(), r))
		r.Entity = testHost.NQN
		assert.Equal(t, r, <-got)
	}
}

func TestLargeRegistrationIsSplit(t *testing.T) {
	c, got := registrar(t)
	want := volumes(1100)
	require.NoError(t, c.Register(t.Context(), Registration{Entries: want}))
	assert.Equal(t, want[:1023], (<-got).Entries)
	assert.Equal(t, want[1023:], (<-got).Entries)
}

func TestServerFillsInARegistration(t *testing.T) {
	c, got := registrar(t)
	e, h := volumes(1), hostEntry()
	e[0].Addr, e[0].NotConnected, h.Addr = netip.AddrPortFrom(netip.Addr{}, 4420), true, netip.Addr{}
	require.NoError(t, c.Register(t.Context(), Registration{Entries: e}))
	e[0].Addr, e[0].NotConnected = netip.AddrPortFrom(clientAddr.Addr(), 4420), false
	assert.Equal(t, e, (<-got).Entries)
	require.NoError(t, c.Register(t.Context(), Registration{Hosts: []fabrics.HostEntry{h}}))
	assert.Equal(t, hostEntry(), (<-got).Hosts[0])
}

func TestBadRegistrationIsNotSent(t *testing.T) {
	c, got := registrar(t)
	hosts, current, addressless := []fabrics.HostEntry{hostEntry()}, volumes(1), volumes(2)
	current[0].Kind, addressless[1].Addr = fabrics.CurrentDiscovery, netip.AddrPortFrom(netip.Addr{}, 4420)
	for i, r := range []Registration{
		{}, {Task: 3, Hosts: hosts}, {Entries: volumes(1), Hosts: hosts}, {Task: Update, Entries: volumes(3)},
		{Hosts: hosts, PortLocal: true}, {Hosts: hosts, Entity: "a\nb"}, {Hosts: make([]fabrics.HostEntry, 1)},
		{Entries: current}, {Entries: addressless},
	} {
		err := c.Register(t.Context(), r)
		assert.ErrorIs(t, err, fabrics.ErrInvalid, i)
		assert.NotErrorAs(t, err, new(*StatusError), i)
	}
	assert.Empty(t, got)
}

func TestAcknowledgementWaitsForTheHook(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var verdict error
		c := newRig(t, ServerConfig{Register: func(context.Context, Peer, Registration) error {
			time.Sleep(time.Second)
			return verdict
		}}).dial(ClientConfig{})
		r, start := Registration{Entries: volumes(1)}, time.Now()
		require.NoError(t, c.Register(t.Context(), r))
		assert.Equal(t, time.Second, time.Since(start))

		for given, status := range map[error]uint16{ErrDenied: 0x15, ErrNoResources: 0x132, fabrics.ErrInvalid: 0x12f, io.EOF: 0x06} {
			verdict = fmt.Errorf("hook: %w", given)
			err := c.Register(t.Context(), r)
			assert.Equal(t, &StatusError{"Discovery Information Management", status}, err)
			assert.Equal(t, status != 0x06, errors.Is(err, given))
		}
		assert.ErrorIs(t, newRig(t, ServerConfig{}).dial(ClientConfig{}).Register(t.Context(), r), errors.ErrUnsupported)
	})
}

func TestDIMLayout(t *testing.T) {
	h := hostEntry()
	h.Label = ""
	b := dimData(Registration{Hosts: []fabrics.HostEntry{h}})
	// 2,076 bytes, one entry, extended, from a host, keyed by address.
	assert.Equal(t, []byte{0x1c, 8, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 2, 0, 1, 0, 0, 0, 0x5f, 0}, b[:24])
	assert.Equal(t, testHost.NQN, fabrics.NQN(b[24:][:len(testHost.NQN)]))
	assert.Equal(t, append([]byte{0x1c, 4, 0, 0, 1, 0, 0, 0, 1, 0, 16, 0}, testHost.ID[:]...), b[2048:])
}

func TestMalformedDIM(t *testing.T) {
	const field, info = nvme.StatusInvalidField, nvme.StatusInvalidDiscovery
	hosts, entries := Registration{Hosts: []fabrics.HostEntry{hostEntry()}}, Registration{Entries: volumes(3)}
	for name, c := range map[string]struct {
		base   Registration
		task   Task
		offset int
		bytes  string
		want   nvme.Status
	}{
		"reserved task":           {entries, 3, 0, "", field},
		"update of three":         {entries, Update, 0, "", field},
		"length past the data":    {entries, Register, 3, "\xff", field},
		"length within header":    {entries, Register, 0, "\x08\x00", field},
		"no entries":              {entries, Register, 8, "\x00", field},
		"2^63 entries":            {entries, Register, 15, "\x80", field},
		"reserved format":         {entries, Register, 16, "\x03", field},
		"basic, said extended":    {entries, Register, 16, "\x02", field},
		"reserved entity":         {entries, Register, 18, "\x00", field},
		"reserved key":            {entries, Register, 22, "\x7f", field},
		"one of many, no address": {entries, Register, 2048 + 512, "\x00", field},
		"port-local host":         {hosts, Register, 20, "\x01", field},
		"odd attribute":           {hosts, Register, 2058, "\x0f", field},
		"attribute past the end":  {hosts, Register, 2059, "\x10", field},
		"entry past the end":      {hosts, Register, 2049, "\x10", field},
		"no entity name":          {entries, Register, 24, "\x00", info},
		"subsystems from a host":  {entries, Register, 18, "\x01", info},
		"current discovery":       {entries, Register, 1026, "\x03", info},
		"wildcard":                {entries, Register, 1024 + 512, "0.0.0.0\x00", info},
		"hosts from a DDC":        {hosts, Register, 18, "\x02", info},
		"host keyed by port":      {hosts, Register, 22, "\x3f", info},
		"host, no attributes":     {hosts, Register, 2052, "\x00", info},
		"host with a subtype":     {hosts, Register, 1026, "\x02", info},
	} {
		b := dimData(c.base)
		copy(b[c.offset:], c.bytes)
		_, err := parseDIM(c.task, b, clientAddr.Addr())
		assert.ErrorIs(t, err, c.want, name)
	}
}

// "The fields in the first discovery information entry that are not used as
// part of the Entry Key are ignored" (§5.3.3).
func TestUpdateIgnoresAllButTheKey(t *testing.T) {
	const first = dimHeaderLen
	for _, addr := range []string{"192.0.2.7:4421", "[2001:db8::7]:4421"} {
		for _, byPortID := range []bool{false, true} {
			v := volumes(3)
			v[1].Addr, v[1].Security = netip.MustParseAddrPort(addr), fabrics.TLS13
			b := dimData(Registration{Entries: v[1:], ByPortID: byPortID})
			copy(b[first+2:], "\x00\xff") // SUBTYPE and TREQ
			copy(b[first+6:], "\xf0\xff") // CNTLID
			if byPortID {
				clear(b[first+512 : first+768])
			}
			r, err := parseDIM(Update, b, clientAddr.Addr())
			require.NoError(t, err)
			got, err := r.Apply(v[:2])
			require.NoError(t, err)
			assert.Equal(t, []fabrics.Entry{v[0], v[2]}, got)

			_, err = parseDIM(Register, b, clientAddr.Addr())
			assert.Error(t, err)
			b[first+256] = '\n' // the NQN is part of the key
			_, err = parseDIM(Update, b, clientAddr.Addr())
			assert.ErrorIs(t, err, nvme.StatusInvalidDiscovery)
		}
	}

	hosts := []fabrics.HostEntry{hostEntry(), hostEntry()}
	hosts[1].Addr = hosts[1].Addr.Next()
	b := dimData(Registration{Hosts: hosts})
	b[first+1028] = 0 // no attributes, so no host identifier
	r, err := parseDIM(Update, b, clientAddr.Addr())
	require.NoError(t, err)
	got, err := r.ApplyHosts(hosts[:1])
	require.NoError(t, err)
	assert.Equal(t, hosts[1:], got)
}

func TestApply(t *testing.T) {
	v := volumes(4)
	a, b, c, d := v[0], v[1], v[2], v[3]
	relabelled, moved := b, b
	relabelled.Label, moved.Addr = "new", netip.MustParseAddrPort("192.0.2.99:4420")
	list := func(e ...fabrics.Entry) []fabrics.Entry { return e }
	for name, tc := range map[string]struct {
		r    Registration
		want []fabrics.Entry
	}{
		"same key replaces":   {Registration{Entries: list(d, relabelled)}, list(a, relabelled, c, d)},
		"the last given wins": {Registration{Entries: list(d, relabelled, b, d)}, list(a, b, c, d)},
		"new address adds":    {Registration{Entries: list(moved)}, list(a, b, c, moved)},
		"same port replaces":  {Registration{Entries: list(moved), ByPortID: true}, list(a, moved, c)},
		"deregister":          {Registration{Task: Deregister, Entries: list(relabelled, d)}, list(a, c)},
		"update":              {Registration{Task: Update, Entries: list(b, moved)}, list(a, moved, c)},
		"update in place":     {Registration{Task: Update, Entries: list(b, relabelled)}, list(a, relabelled, c)},
		"update onto another": {Registration{Task: Update, Entries: list(c, relabelled)}, list(a, relabelled)},
		"update of nothing":   {Registration{Task: Update, Entries: list(d, a)}, nil},
	} {
		stored := slices.Clone(v[:3])
		got, err := tc.r.Apply(stored)
		assert.Equal(t, tc.want, got, name)
		assert.Equal(t, tc.want == nil, errors.Is(err, fabrics.ErrInvalid), name)
		assert.Equal(t, v[:3], stored, name)
	}

	other, renamed := hostEntry(), hostEntry()
	other.Addr, renamed.Label = other.Addr.Next(), "web2"
	hosts, err := Registration{Hosts: []fabrics.HostEntry{other, renamed}}.ApplyHosts([]fabrics.HostEntry{hostEntry()})
	require.NoError(t, err)
	assert.Equal(t, []fabrics.HostEntry{renamed, other}, hosts)
}
