//go:build interop && linux

package dns_test

import (
	"context"
	"fmt"
	"iter"
	"net/netip"
	"path"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/dnssd/unicast"
	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/txtrecord"
)

var (
	nvmeDisc = dnssd.Type{Name: "nvme-disc"}
	query    = dnssd.Query{Types: []dnssd.Type{nvmeDisc}, Subtypes: []string{"_cdc", "_ddcpull"}}
)

func service(instance, host string, addrs ...string) dnssd.Service {
	txt, _ := txtrecord.New(txtrecord.Pair("p", "tcp"), txtrecord.Pair("nqn", "nqn.2014-08.org.nvmexpress.discovery"))
	s := dnssd.Service{Instance: instance, Type: nvmeDisc, Host: dnssd.MustParseName(host), Port: 8009, TXT: txt}
	for _, a := range addrs {
		s.Addrs = append(s.Addrs, netip.MustParseAddr(a))
	}
	return s
}

func (s *server) client(changes ...func(*unicast.Config)) *unicast.Client {
	cfg := unicast.Config{
		Servers: []string{s.addr}, Domain: dnssd.MustParseName(zone), KeyFile: s.keyFile,
		TTL: time.Second, MinPoll: 100 * time.Millisecond, MaxPoll: 100 * time.Millisecond,
	}
	for _, change := range changes {
		change(&cfg)
	}
	c, err := unicast.New(cfg)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { c.Close() })
	return c
}

func owner(name string) func(*unicast.Config) { return func(cfg *unicast.Config) { cfg.Owner = name } }

func publish(t *testing.T, c *unicast.Client, s dnssd.Service) dnssd.Publication {
	t.Helper()
	p, err := c.Publish(t.Context(), s)
	require.NoError(t, err)
	_, err = dnssd.Wait(t.Context(), p)
	require.NoError(t, err)
	return p
}

// watch starts a browse and returns a function that waits for an event that suits.
func watch(t *testing.T, b dnssd.Browser) func(func(dnssd.Event) bool) dnssd.Event {
	ctx, cancel := context.WithTimeout(t.Context(), 3*lab.Patience)
	next, stop := iter.Pull2(b.Browse(ctx, query))
	t.Cleanup(func() { cancel(); stop() })
	return func(suits func(dnssd.Event) bool) dnssd.Event {
		t.Helper()
		for {
			ev, err, ok := next()
			require.True(t, ok, "the event did not come")
			if err == nil && suits(ev) {
				return ev
			}
		}
	}
}

// publishProgram is a DDC that asks for a pull, with its machine's addresses and
// the default owner. Its arguments are the server and the key file.
func publishProgram(ctx context.Context, args []string) error {
	c, err := unicast.New(unicast.Config{Servers: args[:1], Domain: dnssd.MustParseName(zone), KeyFile: args[1], TTL: time.Second})
	if err != nil {
		return err
	}
	s := service("array1", "array1")
	s.Subtypes = []string{"_ddcpull"}
	if _, err := c.Publish(ctx, s); err != nil {
		return err
	}
	fmt.Println("published")
	<-ctx.Done()
	return c.Close()
}

const neighbor = `
_nvme-disc._tcp PTR static._nvme-disc._tcp
static._nvme-disc._tcp SRV 0 0 8009 alias
static._nvme-disc._tcp TXT "p=tcp"
alias CNAME static
static A 192.0.2.99
_nvme-disc._tcp PTR broken._nvme-disc._tcp
`

// TestLifeOfAService runs under the least-privilege policy of the manual.
func TestLifeOfAService(t *testing.T) {
	eachServer(t, func(t *testing.T, start func(serverConfig) *server) {
		srv := start(serverConfig{documented: true, records: neighbor})
		self, began := lab.Self(t), srv.dump()
		lab.Wire(self.Link("eth0", "192.0.2.7/24", "2001:db8::7/64"), self.Link("eth1"))
		next := watch(t, srv.client())
		static := next(func(dnssd.Event) bool { return true }).Service
		assert.Equal(t, "static [192.0.2.99]", fmt.Sprint(static.Instance, " ", static.Addrs), "through a CNAME, beside a broken instance")

		t.Log("publish")
		device := self.Go("publish", srv.addr, srv.keyFile)
		device.Expect("published")
		const instance = "array1._nvme-disc._tcp"
		assert.Contains(t, srv.dig("_nvme-disc._tcp", "PTR"), instance+"."+zone+".")
		assert.Equal(t, []string{instance + "." + zone + "."}, srv.dig("_ddcpull._sub._nvme-disc._tcp", "PTR"))
		assert.Equal(t, []string{"0 0 8009 array1." + zone + "."}, srv.dig(instance, "SRV"))
		assert.Equal(t, []string{`"p=tcp" "nqn=nqn.2014-08.org.nvmexpress.discovery"`}, srv.dig(instance, "TXT"))
		assert.Equal(t, []string{"192.0.2.7"}, srv.dig("array1", "A"), "no loopback address")
		assert.Equal(t, []string{"2001:db8::7"}, srv.dig("array1", "AAAA"), "no link-local address")
		next(func(ev dnssd.Event) bool {
			return ev.Service.HasSubtype("_ddcpull") && fmt.Sprint(ev.Service.Addrs) == "[192.0.2.7 2001:db8::7]"
		})

		t.Log("crash, renumber and reclaim")
		device.Kill()
		self.Sh("ip addr del 192.0.2.7/24 dev eth0; ip addr del 2001:db8::7/64 dev eth0; ip addr add 192.0.2.8/24 dev eth0")
		s := service("array1", "array1")
		s.Subtypes = []string{"_cdc"}
		p := publish(t, srv.client(), s)
		assert.Equal(t, []string{"192.0.2.8"}, srv.dig("array1", "A"))
		assert.Empty(t, srv.dig("array1", "AAAA"))
		assert.Empty(t, srv.dig("_ddcpull._sub._nvme-disc._tcp", "PTR"), "the subtype of the run that crashed")

		t.Log("update")
		s.Port = 8010
		require.NoError(t, p.Update(t.Context(), s))
		assert.Equal(t, []string{"0 0 8010 array1." + zone + "."}, srv.dig(instance, "SRV"))
		ev := next(func(ev dnssd.Event) bool { return ev.Service.Port == 8010 && ev.Service.HasSubtype("_cdc") })
		assert.Equal(t, dnssd.Updated, ev.Kind)

		t.Log("clash, and what the policy denies")
		held := srv.dump()
		_, err := srv.client(owner("another device")).Publish(t.Context(), service("array1", "array1", "192.0.2.66"))
		assert.ErrorIs(t, err, unicast.ErrConflict)
		denied := map[string]error{"bind": unicast.ErrRefused, "knot": unicast.ErrBadKey}[srv.kind]
		_, err = srv.client().Publish(t.Context(), service("array2", "array2", "192.0.2.66"))
		assert.ErrorIs(t, err, denied)
		assert.Equal(t, held, srv.dump())

		t.Log("a new address, and a server that has lost the records")
		self.Sh("ip addr add 198.51.100.8/24 dev eth0")
		next(func(ev dnssd.Event) bool { return len(ev.Service.Addrs) == 2 })
		held = srv.dump()
		srv.process.Kill()
		srv.start()
		lab.Eventually(t, "the records are back", func() bool { return slices.Equal(held, srv.dump()) })

		t.Log("withdraw")
		require.NoError(t, p.Close())
		next(func(ev dnssd.Event) bool { return ev.Kind == dnssd.Removed && ev.Service.Instance == "array1" })
		assert.Equal(t, began, srv.dump())
	})
}

func TestSharedAndForeignNames(t *testing.T) {
	eachServer(t, func(t *testing.T, start func(serverConfig) *server) {
		srv := start(serverConfig{algorithm: "hmac-sha512", records: neighbor})
		began := srv.dump()
		one, two, other := srv.client(), srv.client(), srv.client(owner("another device"))

		odd := service(`svm1 port.a (2) \ é;"@$`, "box", "192.0.2.7")
		txt, err := txtrecord.New(txtrecord.Pair("k", `a\b"é`+"\x00\xff"))
		require.NoError(t, err)
		odd.TXT = txt
		first := publish(t, one, odd)
		found := watch(t, other)(func(ev dnssd.Event) bool { return ev.Service.Instance != "static" }).Service
		assert.Equal(t, odd.Instance, found.Instance)
		assert.Equal(t, odd.TXT, found.TXT)
		second := publish(t, two, service("second", "box", "192.0.2.7"))

		held := srv.dump()
		for _, s := range []dnssd.Service{
			service("SECOND", "free", "192.0.2.8"), service("free", "BOX", "192.0.2.8"),
			service("static", "free", "192.0.2.8"), service("free", "static", "192.0.2.8"), service("free", "alias", "192.0.2.8"),
		} {
			_, err := other.Publish(t.Context(), s)
			assert.ErrorIs(t, err, unicast.ErrConflict, "%s on %v", s.Instance, s.Host)
		}
		require.NoError(t, publish(t, other, service("guest", "static", "192.0.2.99")).Close())
		assert.Equal(t, held, srv.dump())

		require.NoError(t, first.Close())
		assert.Equal(t, []string{"192.0.2.7"}, srv.dig("box", "A"), "another program still uses it")
		require.NoError(t, second.Update(t.Context(), service("third", "crate", "192.0.2.7")))
		assert.Empty(t, srv.dig("box", "A"))
		require.NoError(t, two.Close())
		assert.Equal(t, began, srv.dump())
	})
}

// TestFreeingNames runs the manual's commands for a device that is gone.
func TestFreeingNames(t *testing.T) {
	eachServer(t, func(t *testing.T, start func(serverConfig) *server) {
		srv := start(serverConfig{documented: true})
		began, s := srv.dump(), service("array1", "array1", "192.0.2.7")
		s.Subtypes = []string{"_cdc"}
		publish(t, srv.client(slowPoll), s)
		key := srv.keyFile
		if srv.kind == "knot" { // nsupdate reads only BIND's format, and keymgr's first line
			key = "-y " + strings.Fields(srv.host.Run("head", "-1", key))[1]
		} else {
			key = "-k " + key
		}
		script := fromDocs(t, "sh\nnsupdate -k array1.key <<END")
		srv.host.Sh("nsupdate " + key + " <<END\n" + strings.ReplaceAll(script, "192.0.2.53", srv.addr))
		assert.Equal(t, began, srv.dump())
	})
}

func TestRefusals(t *testing.T) {
	eachServer(t, func(t *testing.T, start func(serverConfig) *server) {
		srv := start(serverConfig{algorithm: "hmac-sha384"})
		began := srv.dump()
		unsigned := map[string]error{"bind": unicast.ErrRefused, "knot": unicast.ErrNotAuthoritative}[srv.kind]
		elsewhere := dnssd.MustParseName("elsewhere.example")
		for name, c := range map[string]struct {
			change func(*unicast.Config)
			want   error
		}{
			"wrong secret":    {func(c *unicast.Config) { c.KeyFile = srv.newKey("array1", "hmac-sha384") }, unicast.ErrBadKey},
			"wrong algorithm": {func(c *unicast.Config) { c.KeyFile = srv.newKey("array1", "hmac-sha256") }, unicast.ErrBadKey},
			"unknown key":     {func(c *unicast.Config) { c.KeyFile = srv.newKey("array9", "hmac-sha384") }, unicast.ErrBadKey},
			"no key":          {func(c *unicast.Config) { c.KeyFile = "" }, unsigned},
			"unknown domain":  {func(c *unicast.Config) { c.Domain = elsewhere }, unicast.ErrRefused},
			"unknown zone": {func(c *unicast.Config) {
				c.Domain, c.Zone, c.Primary, c.KeyFile = elsewhere, elsewhere, srv.addr, ""
			}, unicast.ErrNotAuthoritative},
		} {
			_, err := srv.client(c.change).Publish(t.Context(), service("array1", "array1", "192.0.2.7"))
			assert.ErrorIs(t, err, c.want, name)
			t.Logf("%s: %v", name, err)
		}
		assert.Equal(t, began, srv.dump())

		t.Log("a lease, in a domain below the top of the zone")
		c := srv.client(func(c *unicast.Config) { c.Lease, c.Domain = time.Hour, dnssd.MustParseName("rack1."+zone) })
		publish(t, c, service("array1", "array1", "192.0.2.7"))
		assert.Equal(t, []string{"192.0.2.7"}, srv.dig("array1.rack1", "A"))
	})
}

// controllers returns the records of n controllers whose names have a given length.
func controllers(n, length int) string {
	var b strings.Builder
	for i := range n {
		name := fmt.Sprintf("%0*d._nvme-disc._tcp", length, i)
		fmt.Fprintf(&b, "_nvme-disc._tcp PTR %s\n%[1]s SRV 0 0 8009 ns\n", name)
	}
	return b.String()
}

func TestBINDRecordLimit(t *testing.T) {
	if !lab.Isolated(t) {
		return
	}
	c := startServer(t, lab.Self(t), "bind", serverConfig{records: controllers(99, 8)}).client()
	publish(t, c, service("number 100", "box", "192.0.2.7"))
	_, err := c.Publish(t.Context(), service("number 101", "box", "192.0.2.7"))
	assert.ErrorIs(t, err, unicast.ErrRecordLimit)
	assert.ErrorContains(t, err, "max-records-per-type")
}

// browseAll returns the first n services of a browse, and how long they took.
func browseAll(t *testing.T, c *unicast.Client, n int) (map[string]dnssd.Service, time.Duration) {
	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	defer cancel()
	found, start := make(map[string]dnssd.Service), time.Now()
	for ev, err := range c.Browse(ctx, query) {
		require.NoError(t, err)
		if found[ev.Service.Instance] = ev.Service; len(found) == n {
			break
		}
	}
	require.Len(t, found, n)
	return found, time.Since(start)
}

func slowPoll(c *unicast.Config) { c.TTL, c.MinPoll, c.MaxPoll = 75*time.Minute, time.Hour, time.Hour }

func TestThousandControllers(t *testing.T) {
	eachServer(t, func(t *testing.T, start func(serverConfig) *server) {
		nth := func(i int) dnssd.Service {
			return service(fmt.Sprintf("port1-sn%06d-array", i), fmt.Sprint("array", i), fmt.Sprintf("10.0.%d.%d", i/250, 1+i%250))
		}
		// A server writes each update to disk, so most are in the zone from the start.
		var records strings.Builder
		for i := range 950 {
			s := nth(i)
			s.Domain = dnssd.MustParseName(zone)
			all, err := s.Records()
			require.NoError(t, err)
			for _, r := range all {
				fmt.Fprintln(&records, r)
			}
		}
		srv := start(serverConfig{unlimited: true, records: records.String()})
		began, publisher := srv.dump(), srv.client(slowPoll)
		for i := 950; i < 1000; i++ {
			publish(t, publisher, nth(i))
		}
		found, took := browseAll(t, srv.client(slowPoll), 1000)
		for i := range 1000 {
			require.Equal(t, nth(i).Addrs, found[nth(i).Instance].Addrs)
		}
		t.Logf("1,000 controllers browsed in %v", took)
		require.NoError(t, publisher.Close())
		assert.Equal(t, began, srv.dump())
	})
}

// TestSizeLimit holds the last row of the manual's table.
func TestSizeLimit(t *testing.T) {
	eachServer(t, func(t *testing.T, start func(serverConfig) *server) {
		limit := map[string]int{"bind": 655, "knot": 833}[path.Base(t.Name())]
		c := start(serverConfig{unlimited: true, records: controllers(limit-1, 63)}).client(slowPoll)
		publish(t, c, service(strings.Repeat("y", 63), "box", "192.0.2.7"))
		_, err := c.Publish(t.Context(), service(strings.Repeat("z", 63), "box", "192.0.2.7"))
		assert.ErrorIs(t, err, unicast.ErrRecordLimit)
		assert.ErrorContains(t, err, "65,535 bytes")
		browseAll(t, c, limit)
	})
}

func TestClockSkew(t *testing.T) {
	eachServer(t, func(t *testing.T, start func(serverConfig) *server) {
		srv := start(serverConfig{})
		cfg := unicast.Config{Servers: []string{srv.addr}, Domain: dnssd.MustParseName(zone), KeyFile: srv.keyFile}
		publish(t, srv.client(), service("array1", "array1", "192.0.2.7"))
		synctest.Test(t, func(t *testing.T) { // where it is the year 2000
			c, err := unicast.New(cfg)
			require.NoError(t, err)
			defer c.Close()
			p, err := c.Publish(t.Context(), service("array2", "array2", "192.0.2.8"))
			require.NoError(t, err, "the clock may yet be set")
			_, err = dnssd.Wait(t.Context(), p)
			assert.ErrorIs(t, err, unicast.ErrClockSkew)
			assert.Regexp(t, `the server's says 20[2-9].* this machine's 2000-`, err)
		})
		assert.Empty(t, srv.dig("array2", "A"))
	})
}

func TestSystemServers(t *testing.T) {
	if !lab.Isolated(t) {
		return
	}
	self := lab.Self(t)
	srv := startServer(t, self, "bind", serverConfig{records: "b._dns-sd._udp PTR rack1\n"})
	self.Bind(lab.WriteFile(t, "resolv.conf", "nameserver "+srv.addr+"\nsearch "+zone+"\n"), "/etc/resolv.conf")
	c, err := unicast.New(unicast.Config{KeyFile: srv.keyFile})
	require.NoError(t, err)
	defer c.Close()

	publish(t, c, service("array1", "array1", "192.0.2.7"))
	found, _ := browseAll(t, c, 1)
	assert.Equal(t, "array1."+zone+".", found["array1"].Host.String())
	domains, err := c.Domains(t.Context(), unicast.BrowseDomains)
	require.NoError(t, err)
	assert.Equal(t, "[rack1."+zone+".]", fmt.Sprint(domains))
}
