package nvmeof_test

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/txtrecord"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const uniqueNQN = "nqn.2026-01.org.example:discovery"

// rawTXT packs strings as they are, legal or not.
func rawTXT(strs ...string) txtrecord.Record {
	var wire []byte
	for _, s := range strs {
		wire = append(append(wire, byte(len(s))), s...)
	}
	txt, err := txtrecord.Parse(string(wire))
	if err != nil {
		panic(err)
	}
	return txt
}

// foreign returns a service as someone else's equipment advertises it.
func foreign(instance string, p dnssd.Protocol, txt ...string) dnssd.Service {
	return dnssd.Service{
		Instance: instance, Type: dnssd.Type{Name: "nvme-disc", Protocol: p}, Domain: dnssd.MustParseName("local"),
		Host: dnssd.MustParseName("box.local"), Addrs: []netip.Addr{netip.MustParseAddr("192.0.2.7")},
		Port: 8009, TXT: rawTXT(txt...),
	}
}

func TestTXTExample(t *testing.T) {
	const example = "\x05p=tcp\x1enqn=NQN.of.Discovery.subsystem" // A.1.2.3

	txt, err := txtrecord.New(txtrecord.Pair("p", "tcp"), txtrecord.Pair("nqn", "NQN.of.Discovery.subsystem"))
	require.NoError(t, err)
	assert.Equal(t, example, txt.Wire())

	s := foreign("a", dnssd.TCP)
	s.TXT = txt
	c, err := nvmeof.FromService(s)
	require.NoError(t, err)
	assert.Equal(t, fabrics.TCP, c.Transport)
	assert.EqualValues(t, "NQN.of.Discovery.subsystem", c.NQN)

	c.NQN = "nqn.2026-01.org.example:ab" // as long as the placeholder, which is no NQN
	s, err = c.Service()
	require.NoError(t, err)
	assert.Equal(t, strings.Replace(example, "NQN.of.Discovery.subsystem", string(c.NQN), 1), s.TXT.Wire())
}

func TestRecords(t *testing.T) {
	base := nvmeof.Controller{
		Instance: "port1", Domain: dnssd.MustParseName("local"), Host: dnssd.MustParseName("box"), Port: 8009,
		Addrs: []netip.Addr{netip.MustParseAddr("192.0.2.7"), netip.MustParseAddr("2001:db8::7")},
	}
	for name, tt := range map[string]struct {
		change func(*nvmeof.Controller)
		ptrs   []string
		txt    []string
	}{
		"tcp": {func(*nvmeof.Controller) {},
			[]string{"_nvme-disc._tcp.local."}, []string{"p=tcp", "nqn=nqn.2014-08.org.nvmexpress.discovery"}},
		"roce": {func(c *nvmeof.Controller) { c.Transport, c.NQN = fabrics.RoCE, uniqueNQN },
			[]string{"_nvme-disc._udp.local."}, []string{"p=roce", "nqn=" + uniqueNQN}},
		"iwarp": {func(c *nvmeof.Controller) { c.Transport, c.NQN = fabrics.IWARP, uniqueNQN },
			[]string{"_nvme-disc._tcp.local."}, []string{"p=iwarp", "nqn=" + uniqueNQN}},
		"cdc": {func(c *nvmeof.Controller) { c.Role, c.NQN = fabrics.CDC, uniqueNQN },
			[]string{"_cdc._sub._nvme-disc._tcp.local.", "_nvme-disc._tcp.local."}, []string{"p=tcp", "nqn=" + uniqueNQN}},
		"subtype only": {func(c *nvmeof.Controller) { c.Pull, c.Unlisted, c.NQN, c.TXT = true, true, uniqueNQN, rawTXT("sn=42") },
			[]string{"_ddcpull._sub._nvme-disc._tcp.local."}, []string{"p=tcp", "nqn=" + uniqueNQN, "sn=42"}},
	} {
		t.Run(name, func(t *testing.T) {
			c := base
			tt.change(&c)
			s, err := c.Service()
			require.NoError(t, err)
			assert.Equal(t, rawTXT(tt.txt...), s.TXT)

			records, err := s.Records()
			require.NoError(t, err)
			var ptrs []string
			var rest []dnssd.RecordType
			for _, r := range records {
				if r.Type == dnssd.TypePTR {
					ptrs = append(ptrs, r.Name.String())
				} else {
					rest = append(rest, r.Type)
				}
			}
			assert.Equal(t, tt.ptrs, ptrs)
			assert.Equal(t, []dnssd.RecordType{dnssd.TypeSRV, dnssd.TypeTXT, dnssd.TypeA, dnssd.TypeAAAA}, rest)

			back, err := nvmeof.FromService(dnssd.Services(records)[0])
			require.NoError(t, err)
			again, err := back.Service()
			require.NoError(t, err)
			again.Host = s.Host // now with its domain
			assert.Equal(t, s, again)
		})
	}
}

func TestServiceRefuses(t *testing.T) {
	for want, c := range map[string]nvmeof.Controller{
		"64 bytes":            {Instance: strings.Repeat("x", 64), Port: 1},
		"0 bytes":             {Port: 1},
		"control characters":  {Instance: "a\x1b[2J", Port: 1},
		"port 0":              {Instance: "a"},
		`NQN "target-1"`:      {Instance: "a", Port: 1, NQN: "target-1"},
		`transport "rdma"`:    {Instance: "a", Port: 1, Transport: fabrics.RDMA},
		`"transport(9)"`:      {Instance: "a", Port: 1, Transport: 9},
		"must be ddc or cdc":  {Instance: "a", Port: 1, Role: 9},
		"only a DDC":          {Instance: "a", Port: 1, Role: fabrics.CDC, Pull: true},
		`"NQN"`:               {Instance: "a", Port: 1, TXT: rawTXT("NQN=x")},
		"over the limit of 8": {Instance: "a", Port: 1, TXT: hugeTXT()},
	} {
		_, err := c.Service()
		assert.ErrorIs(t, err, fabrics.ErrInvalid, want)
		assert.ErrorContains(t, err, want)
	}
}

func hugeTXT() txtrecord.Record {
	var strs []string
	for i := range 40 {
		strs = append(strs, strings.Repeat("k", i+1)+"="+strings.Repeat("v", 210))
	}
	return rawTXT(strs...)
}

func TestFromService(t *testing.T) {
	const known = fabrics.DiscoveryNQN
	for _, tt := range []struct {
		label     dnssd.Protocol
		txt       []string
		transport fabrics.Transport
		nqn       fabrics.NQN
	}{
		{dnssd.TCP, []string{"NQN=nqn.2001-04.com.example:CDC:1", "P=TCP"}, fabrics.TCP, "nqn.2001-04.com.example:CDC:1"},
		{dnssd.TCP, []string{"p=tcp"}, fabrics.TCP, known},
		{dnssd.TCP, []string{"p=tcp", "nqn="}, fabrics.TCP, known},
		{dnssd.TCP, []string{"p=tcp", "nqn"}, fabrics.TCP, known},
		{dnssd.UDP, []string{"p=roce"}, fabrics.RoCE, known},
		{dnssd.TCP, []string{"p=roce"}, fabrics.RoCE, known},
		{dnssd.TCP, []string{"p=iwarp"}, fabrics.IWARP, known},
		{dnssd.UDP, []string{"p=rdma"}, fabrics.RDMA, known},
		{dnssd.TCP, []string{"p=roce,tcp"}, fabrics.TCP, known},
		{dnssd.UDP, []string{"p=tcp,roce,nqn=x"}, fabrics.RoCE, "x"},
		{dnssd.TCP, []string{"p=tcp,nqn=" + uniqueNQN}, fabrics.TCP, uniqueNQN},
		{dnssd.TCP, []string{"NQN=" + uniqueNQN + ", P=tcp"}, fabrics.TCP, uniqueNQN},
		{dnssd.TCP, []string{"p=tcp,nqn=a,b"}, fabrics.TCP, "a,b"},
		{dnssd.TCP, []string{"nqn=a,p=roce", "p=tcp"}, fabrics.TCP, "a,p=roce"},
		{dnssd.TCP, []string{"p=tcp", "P=roce", "nqn=a=b", "NQN=c"}, fabrics.TCP, "a=b"},
		{dnssd.TCP, []string{"p=tcp", "nqn=target-1"}, fabrics.TCP, "target-1"},
		{dnssd.TCP, []string{"p=tcp ", "nqn=target-1\x00\x00"}, fabrics.TCP, "target-1"},
	} {
		c, err := nvmeof.FromService(foreign("a", tt.label, tt.txt...))
		require.NoError(t, err, "%q", tt.txt)
		assert.Equal(t, tt.transport, c.Transport, "%q", tt.txt)
		assert.Equal(t, tt.nqn, c.NQN, "%q", tt.txt)
		assert.Equal(t, fabrics.DDC, c.Role)
		assert.Zero(t, c.TXT)
	}
}

func TestFromServiceKeepsInstanceAndZone(t *testing.T) {
	for _, instance := range []string{"svm1 port.a (2)", `größe\1`} {
		s := foreign(instance, dnssd.TCP, "p=tcp")
		s.Addrs = []netip.Addr{netip.MustParseAddr("fe80::7%eth1")}
		c, err := nvmeof.FromService(s)
		require.NoError(t, err)
		assert.Equal(t, instance, c.Instance)
		assert.Equal(t, []netip.AddrPort{netip.MustParseAddrPort("[fe80::7%eth1]:8009")}, c.AddrPorts())
	}
}

func TestInstanceNamedUnderSubtype(t *testing.T) {
	list := dnssd.MustParseName("_cdc._sub._nvme-disc._tcp.local")
	name, host := dnssd.MustParseName("a._cdc._sub._nvme-disc._tcp.local"), dnssd.MustParseName("box.local")
	found := dnssd.Services([]dnssd.Record{
		dnssd.NewPTR(list, name), dnssd.NewSRV(name, dnssd.SRV{Port: 8009, Target: host}),
		dnssd.NewTXT(name, rawTXT("p=tcp")), dnssd.NewAddr(host, netip.MustParseAddr("192.0.2.7")),
	})
	require.Len(t, found, 1)
	c, err := nvmeof.FromService(found[0])
	require.NoError(t, err)
	assert.Equal(t, fabrics.CDC, c.Role)
}

func TestFromServiceRefuses(t *testing.T) {
	printer, portless := foreign("a", dnssd.TCP, "p=tcp"), foreign("a", dnssd.TCP, "p=tcp")
	printer.Type.Name, portless.Port = "ipp", 0
	for _, tt := range []struct {
		s    dnssd.Service
		want string
	}{
		{foreign("a", dnssd.TCP), "names no transport"},
		{foreign("a", dnssd.TCP, ""), "names no transport"},
		{foreign("a", dnssd.TCP, "nqn=x"), "names no transport"},
		{foreign("a", dnssd.TCP, "p=carrier-pigeon"), `"carrier-pigeon"`},
		{foreign("\x1b[2J", dnssd.TCP, "p=\x1b[2J"), `"\x1b[2J"`},
		{foreign("a", dnssd.TCP, "p=tcp", "nqn=a\x1b[2J"), "control characters"},
		{printer, "_ipp"},
		{portless, "port is 0"},
	} {
		_, err := nvmeof.FromService(tt.s)
		assert.ErrorIs(t, err, nvmeof.ErrUnusable)
		assert.ErrorContains(t, err, tt.want)
		assert.NotContains(t, err.Error(), "\x1b")
	}
}

func FuzzFromService(f *testing.F) {
	f.Add("\x05p=tcp\x05nqn=x")
	f.Add("\x12nqn=a,b, p=tcp,k=v")
	f.Fuzz(func(t *testing.T, wire string) {
		s := foreign("a", dnssd.TCP)
		s.TXT, _ = txtrecord.Parse(wire)
		c, err := nvmeof.FromService(s)
		if err != nil {
			require.ErrorIs(t, err, nvmeof.ErrUnusable)
			return
		}
		require.True(t, c.Transport.IsValid())
		_, err = fabrics.ParseNQN(string(c.NQN))
		require.NoError(t, err)
	})
}
