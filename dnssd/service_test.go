package dnssd_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/txtrecord"
)

func sampleService() dnssd.Service {
	return dnssd.Service{
		Instance: "web", Type: dnssd.Type{Name: "http"}, Domain: dnssd.MustParseName("local"), Port: 80,
		Host: dnssd.MustParseName("box.local"), Addrs: []netip.Addr{netip.MustParseAddr("192.0.2.1")},
	}
}

func TestParseType(t *testing.T) {
	got, err := dnssd.ParseType("_nvme-disc._UDP.")
	require.NoError(t, err)
	assert.Equal(t, dnssd.Type{Name: "nvme-disc", Protocol: dnssd.UDP}, got)
	for _, bad := range []string{"", "http._tcp", "_http", "_http._sctp", "_http._tcp.local", "_._tcp"} {
		_, err := dnssd.ParseType(bad)
		assert.ErrorIs(t, err, dnssd.ErrInvalid, bad)
	}
}

func TestOnlyPublishingIsStrictAboutTypes(t *testing.T) {
	for _, name := range []string{"transit_http", "sixteen-letters1", "80", "-a", "a-", "a--b", "é", strings.Repeat("x", 62)} {
		s := sampleService()
		var err error
		s.Type, err = dnssd.ParseType("_" + name + "._tcp")
		require.NoError(t, err)
		assert.ErrorContains(t, s.Validate(), "up to 15 letters")

		lists, err := dnssd.Query{Types: []dnssd.Type{s.Type}}.Names(s.Domain)
		require.NoError(t, err)
		instance, err := s.Name()
		require.NoError(t, err)
		assert.Equal(t, []dnssd.Service{s}, dnssd.Services([]dnssd.Record{
			dnssd.NewPTR(lists[0], instance), dnssd.NewSRV(instance, dnssd.SRV{Port: s.Port, Target: s.Host}), dnssd.NewAddr(s.Host, s.Addrs[0]),
		}))
	}
}

func TestValidate(t *testing.T) {
	big, err := txtrecord.Parse(strings.Repeat("\x01k", dnssd.MaxTXTLen/2) + "\x00")
	require.NoError(t, err)
	long := strings.Repeat("x", 60) + "."
	for want, change := range map[string]func(*dnssd.Service){
		`instance "": 0 bytes`:       func(s *dnssd.Service) { s.Instance = "" },
		"64 bytes, where 1 to 63":    func(s *dnssd.Service) { s.Instance = strings.Repeat("é", 32) },
		`"a\nb": control characters`: func(s *dnssd.Service) { s.Instance = "a\nb" },
		`"\xff": it must be UTF-8`:   func(s *dnssd.Service) { s.Instance = "\xff" },
		"byte order mark":            func(s *dnssd.Service) { s.Instance = "\ufeffa" },
		`service name "_http"`:       func(s *dnssd.Service) { s.Type.Name = "_http" },
		"Protocol(2)":                func(s *dnssd.Service) { s.Type.Protocol = 2 },
		`label ""`:                   func(s *dnssd.Service) { s.Subtypes = []string{""} },
		"over the limit of 255":      func(s *dnssd.Service) { s.Domain = dnssd.MustParseName(long + long + long + long) },
		`host label "\x00"`:          func(s *dnssd.Service) { s.Host = dnssd.MustParseName(`\000`) },
		`address "0.0.0.0"`:          func(s *dnssd.Service) { s.Addrs = []netip.Addr{netip.IPv4Unspecified()} },
		`address "ff02::1"`:          func(s *dnssd.Service) { s.Addrs = []netip.Addr{netip.IPv6LinkLocalAllNodes()} },
		`port 0 of "web"`:            func(s *dnssd.Service) { s.Port = 0 },
		"8193 bytes, over the limit": func(s *dnssd.Service) { s.TXT = big },
	} {
		s := sampleService()
		change(&s)
		require.ErrorIs(t, s.Validate(), dnssd.ErrInvalid, want)
		assert.ErrorContains(t, s.Validate(), want)
	}
}

func TestRecordsRoundTripProperty(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 3))
	for i := range 300 {
		s := sampleService()
		s.Instance = []string{"svm1 port.a (2)", `back\slash`, "Büro 東京", "_sub", strings.Repeat("x", 63)}[rng.IntN(5)]
		s.Type.Protocol = dnssd.Protocol(rng.IntN(2))
		s.Subtypes = [][]string{nil, {"_a"}, {"_a", "b.c"}}[rng.IntN(3)]
		s.Unlisted = s.Subtypes != nil && rng.IntN(2) == 0
		s.Port, s.Priority, s.Weight = uint16(1+rng.IntN(65535)), uint16(rng.Uint32()), uint16(rng.Uint32())
		s.Addrs = append(s.Addrs, netip.MustParseAddr(fmt.Sprintf("2001:db8::%x", i+1)))[rng.IntN(2):]
		txt, err := txtrecord.New([]txtrecord.Attr{txtrecord.Pair("k", "a\\b\x00"), txtrecord.Flag("f")}[rng.IntN(3):]...)
		require.NoError(t, err)
		s.TXT = txt
		records, err := s.Records()
		require.NoError(t, err)
		rng.Shuffle(len(records), func(i, j int) { records[i], records[j] = records[j], records[i] })
		require.Equal(t, []dnssd.Service{s}, dnssd.Services(records))

		text, err := json.Marshal(s)
		require.NoError(t, err)
		var back dnssd.Service
		require.NoError(t, json.Unmarshal(text, &back))
		require.Equal(t, s, back)
	}
}

func TestResolve(t *testing.T) {
	name := dnssd.MustParseName
	web := name("web._http._tcp.local")
	ptr := dnssd.NewPTR(name("_http._tcp.local"), web)
	srv := func(priority, weight uint16, host string) dnssd.Record {
		return dnssd.NewSRV(web, dnssd.SRV{Priority: priority, Weight: weight, Port: 80, Target: name(host)})
	}
	addr := func(host, a string) dnssd.Record { return dnssd.NewAddr(name(host), netip.MustParseAddr(a)) }

	got := dnssd.Services([]dnssd.Record{
		ptr, srv(0, 0, "."), srv(1, 0, "no-address"), srv(2, 1, "light"), srv(2, 9, "Heavy"), srv(3, 99, "light"),
		{Name: web, Type: dnssd.TypeSRV, Data: "\x00\x00"}, {Name: web, Type: dnssd.TypeTXT, Data: "\x09"},
		addr("light", "192.0.2.1"), addr("heavy", "2001:db8::2"), addr("heavy", "192.0.2.2"), addr("heavy", "0.0.0.0"),
	})
	require.Len(t, got, 1)
	assert.Equal(t, "Heavy. [192.0.2.2 2001:db8::2]", fmt.Sprint(got[0].Host, got[0].Addrs))

	_, err := dnssd.Resolve([]dnssd.Record{ptr}, func(dnssd.Name, dnssd.RecordType) []dnssd.Record { return nil })
	require.ErrorIs(t, err, dnssd.ErrUnresolved)
	assert.ErrorContains(t, err, "web._http._tcp.local.: it has no SRV record")

	for target, want := range map[string]bool{"Web._cdc._sub._HTTP._tcp.local": true, "web._ipp._tcp.local": false, "web._http._udp.local": false, ".": false} {
		instance, ok := dnssd.InstanceOf(dnssd.NewPTR(ptr.Name, name(target)))
		assert.Equal(t, want, ok, target)
		assert.Equal(t, want, instance == web, target)
	}
}

func TestQueryNames(t *testing.T) {
	q := dnssd.Query{Types: []dnssd.Type{{Name: "a"}, {Name: "a", Protocol: dnssd.UDP}}, Subtypes: []string{"_s"}}
	names, err := q.Names(dnssd.MustParseName("local"))
	require.NoError(t, err)
	assert.Equal(t, "[_s._sub._a._tcp.local. _s._sub._a._udp.local. _a._tcp.local. _a._udp.local.]", fmt.Sprint(names))
	for _, bad := range []dnssd.Query{{}, {Types: q.Types, SubtypesOnly: true}, {Types: []dnssd.Type{{}}}} {
		_, err := bad.Names(dnssd.Name{})
		assert.ErrorIs(t, err, dnssd.ErrInvalid)
	}
}

func TestServiceStringIsHarmless(t *testing.T) {
	s := sampleService()
	s.Instance = "\x1b[2J"
	assert.Equal(t, `"\x1b[2J" _http._tcp at box.local.:80 [192.0.2.1]`, s.String())
}

func TestEventID(t *testing.T) {
	a, b := dnssd.Event{Link: "eth0", Service: sampleService()}, dnssd.Event{Link: "eth0", Service: sampleService()}
	b.Service.Instance, b.Service.Port = "WEB", 81
	assert.Equal(t, a.ID(), b.ID())
	b.Link = "eth1"
	assert.NotEqual(t, a.ID(), b.ID())
}
