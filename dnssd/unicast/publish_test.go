package unicast

import (
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/dnswire"
	"github.com/nvmfkit/nvmfkit/internal/identity"
	"github.com/nvmfkit/nvmfkit/internal/netmon"
	"github.com/nvmfkit/nvmfkit/txtrecord"
)

func service(instance string, addrs ...string) dnssd.Service {
	s := dnssd.Service{Instance: instance, Type: testType, Port: 8009}
	for _, a := range addrs {
		s.Addrs = append(s.Addrs, netip.MustParseAddr(a))
	}
	return s
}

func on(host string, s dnssd.Service) dnssd.Service {
	s.Host = dnssd.MustParseName(host)
	return s
}

func publish(t *testing.T, c *Client, s dnssd.Service) dnssd.Publication {
	t.Helper()
	p, err := c.Publish(t.Context(), s)
	require.NoError(t, err)
	return p
}

func sleep(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// plain is the zone with service("a") in it.
var plain = []string{
	"_x._tcp PTR a._x._tcp", "a._x._tcp DHCID", "a._x._tcp SRV 0 0 8009 box", `a._x._tcp TXT ""`,
	"box A 192.0.2.7", "box DHCID", "box PTR a._x._tcp",
}

func TestPublishUpdateWithdraw(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFake(t, "")
		c := f.client()
		s := service("a")
		p := publish(t, c, s)
		assert.Equal(t, plain, f.dump())
		assert.Len(t, f.seen((*request).isUpdate), 1, "one atomic update")
		held, err := dnssd.Wait(t.Context(), p)
		require.NoError(t, err)
		assert.Equal(t, "box.example.org. example.org.", fmt.Sprint(held.Host, held.Domain))

		before := c.Stats()
		s.UnlistedOn = []string{"eth0"}
		require.NoError(t, p.Update(t.Context(), s))
		assert.Equal(t, before, c.Stats(), "no record changes")
		sleep(time.Hour)
		assert.Equal(t, before.Updates, c.Stats().Updates, "checks are queries")

		s.Unlisted, s.Subtypes = true, []string{"_pull"}
		require.NoError(t, p.Update(t.Context(), s))
		assert.Contains(t, f.dump(), "_pull._sub._x._tcp PTR a._x._tcp")
		assert.NotContains(t, f.dump(), "_x._tcp PTR a._x._tcp")
		require.NoError(t, p.Update(t.Context(), on("crate", service("b"))))
		assert.NotRegexp(t, `box|\ba\._x|_pull`, f.dump())
		require.NoError(t, p.Update(t.Context(), service("a")))
		assert.Equal(t, plain, f.dump())

		require.NoError(t, p.Close())
		assert.Empty(t, f.dump())
		require.NoError(t, p.Close())
		assert.ErrorIs(t, p.Update(t.Context(), s), net.ErrClosed)
		_, err = dnssd.Wait(t.Context(), p)
		assert.ErrorIs(t, err, net.ErrClosed)
		require.NoError(t, c.Close())
		_, err = c.Publish(t.Context(), s)
		assert.ErrorIs(t, err, net.ErrClosed)
	})
}

func TestPublishKeepsEveryByte(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newFake(t, "").client()
		s := service(`svm1 port.a (2) \é`)
		txt, err := txtrecord.New(txtrecord.Pair("k", `a\b"é`), txtrecord.Pair("long", strings.Repeat("x", 250)))
		require.NoError(t, err)
		s.TXT = txt
		publish(t, c, s)
		l := startBrowse(t, c)
		l.expect(t, time.Minute, "added "+s.Instance+" [] [192.0.2.7]")
		assert.Equal(t, s.TXT, l.last.Service.TXT)
		assert.Equal(t, uint64(1), c.Stats().Updates, "the check finds the records as they were written")
	})
}

func TestOwnership(t *testing.T) {
	bubble(t, "a restart takes back its records", func(t *testing.T) {
		f := newFake(t, "")
		crashed, s := f.client(), on("old", service("a", "198.51.100.1", "2001:db8::1"))
		s.Subtypes = []string{"_pull"}
		publish(t, crashed, s)
		crashed.cancel()
		publish(t, f.client(), service("a"))
		assert.Equal(t, plain, f.dump())
	})
	bubble(t, "another device is refused", func(t *testing.T) {
		f := newFake(t, "")
		first := f.client()
		publish(t, first, service("a"))
		other := f.client(func(c *Config) { c.Owner = "another" })
		for taken, s := range map[string]dnssd.Service{
			"A._x._tcp.example.org.": on("free", service("A")),
			"box.example.org.":       service("b", "192.0.2.8"),
			"ns.example.org.":        on("ns", service("b")),
		} {
			_, err := other.Publish(t.Context(), s)
			var e *Error
			require.ErrorAs(t, err, &e)
			assert.ErrorIs(t, err, ErrConflict)
			assert.Equal(t, taken, e.Name.String())
		}
		_, err := first.Publish(t.Context(), service("A"))
		assert.ErrorIs(t, err, ErrConflict)
		_, err = f.client(func(c *Config) { c.Host = "crate" }).Publish(t.Context(), service("a"))
		assert.ErrorIs(t, err, ErrConflict, "the host label is part of the default owner")
		assert.Equal(t, plain, f.dump())
	})
	bubble(t, "a refused update leaves the old service", func(t *testing.T) {
		f := newFake(t, "")
		p := publish(t, f.client(), service("a"))
		assert.ErrorIs(t, p.Update(t.Context(), on("ns", service("b"))), ErrConflict)
		sleep(time.Minute)
		assert.Equal(t, plain, f.dump())
	})
	bubble(t, "a name that was taken over is left alone", func(t *testing.T) {
		f := newFake(t, "")
		p := publish(t, f.client(), service("a"))
		f.load(instanceRecords("a", "192.0.2.9"))
		theirs := f.dump()
		sleep(time.Minute)
		_, err := dnssd.Wait(t.Context(), p)
		assert.ErrorIs(t, err, ErrConflict)
		require.NoError(t, p.Close())
		assert.Equal(t, theirs, f.dump())
	})
	bubble(t, "what points to a deleted instance is withdrawn", func(t *testing.T) {
		f := newFake(t, "")
		p := publish(t, f.client(), service("a"))
		f.mu.Lock()
		f.update([]dns.RR{&dns.ANY{Hdr: dns.RR_Header{Name: "a._x._tcp.example.org.", Rrtype: dns.TypeANY, Class: dns.ClassANY}}})
		f.mu.Unlock()
		require.NoError(t, p.Close())
		assert.Empty(t, f.dump())
	})
	bubble(t, "a host that is not ours is only named", func(t *testing.T) {
		f := newFake(t, "box A 192.0.2.7")
		c := f.client()
		publish(t, c, service("a"))
		publish(t, c, on("host.example.net", service("b")))
		assert.Contains(t, f.dump(), "b._x._tcp SRV 0 0 8009 host.example.net.")
		assert.NotContains(t, f.dump(), "box DHCID")
		before := c.Stats().Updates
		sleep(time.Minute)
		assert.Equal(t, before, c.Stats().Updates)
		require.NoError(t, c.Close())
		assert.Equal(t, []string{"box A 192.0.2.7"}, f.dump())
	})
	bubble(t, "a shared host has the addresses that are in use", func(t *testing.T) {
		f := newFake(t, "")
		c := f.client()
		publish(t, c, service("a"))
		b := publish(t, c, service("b", "2001:db8::1"))
		assert.Subset(t, f.dump(), []string{"box A 192.0.2.7", "box AAAA 2001:db8::1"})
		require.NoError(t, b.Close())
		synctest.Wait()
		assert.Equal(t, plain, f.dump())
	})
}

func TestMarkFollowsRFC4701(t *testing.T) {
	c := newFake(t, "").client(func(c *Config) { c.Owner = "SN42" })
	// Marks outlast releases: another value would lock every device out of its names.
	assert.Equal(t, "AAIBMjWsahsiU7mGxbqsk36rVAq9zlOcqgLjSmMsYS/YpzU=", base64.StdEncoding.EncodeToString([]byte(c.mark(dnssd.MustParseName("Box.example.org")).Data)))

	c = newFake(t, "").client(func(c *Config) { c.Host = "Box" })
	assert.Equal(t, identity.Machine()+"box", c.cfg.Owner)
}

func TestPublishAgain(t *testing.T) {
	bubble(t, "when the addresses change", func(t *testing.T) {
		f := newFake(t, "")
		f.setAddrs("fe80::7/64")
		p := publish(t, f.client(), service("a"))
		_, err := dnssd.Wait(t.Context(), p)
		assert.ErrorIs(t, err, ErrNoAddress)
		sleep(time.Hour)
		assert.Empty(t, f.dump())
		f.setAddrs("2001:db8::7/64")
		sleep(addrPoll)
		assert.Contains(t, f.dump(), "box AAAA 2001:db8::7")
		f.setAddrs("192.0.2.7/24")
		sleep(addrPoll)
		assert.Equal(t, plain, f.dump())
	})
	bubble(t, "when any one record is lost", func(t *testing.T) {
		f := newFake(t, "")
		publish(t, f.client(), service("a"))
		for _, lost := range []string{"_x._tcp.example.org.\t30\tIN\tPTR", "\tSRV", "\tTXT", "box.example.org.\t30\tIN\tA", "box.example.org.\t30\tIN\tPTR"} {
			f.mu.Lock()
			for _, rr := range f.records[2:] {
				if strings.Contains(rr.String(), lost) {
					rr = dns.Copy(rr)
					rr.Header().Class = dns.ClassNONE
					f.update([]dns.RR{rr})
				}
			}
			f.mu.Unlock()
			require.Len(t, f.dump(), len(plain)-1)
			sleep(30 * time.Second)
			assert.Equal(t, plain, f.dump())
		}
		f.load("")
		sleep(30 * time.Second)
		assert.Equal(t, plain, f.dump())
	})
	bubble(t, "when the server comes up late", func(t *testing.T) {
		f := newFake(t, "")
		f.setHook(func(r *request) { r.reply = nil })
		p := publish(t, f.client(), service("a"))
		time.AfterFunc(5*time.Minute, func() { f.setHook(nil) })
		failures := 0
		for _, err := range p.Watch(t.Context()) {
			if err == nil {
				break
			}
			assert.ErrorIs(t, err, ErrUnreachable)
			failures++
		}
		assert.InDelta(t, 11, failures, 2)
		assert.Equal(t, plain, f.dump())
	})
	bubble(t, "with one fresh signature when the reply is lost", func(t *testing.T) {
		f, lost := newFake(t, ""), false
		f.setHook(func(r *request) {
			if r.isUpdate() && !lost {
				r.reply, lost = nil, true
			}
		})
		p := publish(t, f.client(func(c *Config) { c.Lease = time.Hour }), service("a"))
		sleep(2 * time.Second)
		_, err := dnssd.Wait(t.Context(), p)
		require.NoError(t, err)
		assert.Equal(t, plain, f.dump())
		updates := f.seen((*request).isUpdate)
		require.Greater(t, len(updates), 1, "the first reply was lost")
		for _, r := range updates {
			assert.Equal(t, "tcp", r.network)
			assert.Equal(t, uint64(r.at.Unix()), r.IsTsig().TimeSigned)
			assert.Equal(t, 1, strings.Count(r.String(), "TSIG PSEUDOSECTION"))
		}
	})
}

func TestCloseGivesUpOnADeadServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFake(t, "")
		c := f.client()
		p := publish(t, c, service("a"))
		for i := range 5 {
			publish(t, c, service(fmt.Sprint("n", i)))
		}
		f.setHook(func(r *request) { r.reply, r.apply = nil, false })
		f.setAddrs("192.0.2.8/24")
		sleep(addrPoll + time.Second) // an update is under way
		for _, closer := range []func() error{p.Close, c.Close} {
			start := time.Now()
			assert.ErrorIs(t, closer(), ErrUnreachable)
			assert.Less(t, time.Since(start), closeTimeout+time.Second)
		}
	})
}

func TestLease(t *testing.T) {
	for granted, want := range map[uint32]time.Duration{0: time.Hour, 100: 100 * time.Second, 7200: 2 * time.Hour} {
		bubble(t, fmt.Sprint(granted), func(t *testing.T) {
			f := newFake(t, "")
			f.setHook(func(r *request) {
				if r.isUpdate() && granted > 0 {
					r.reply.SetEdns0(dnswire.UDPSize, false).IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_UL{Lease: granted}}
				}
			})
			start := time.Now()
			publish(t, f.client(func(c *Config) { c.Lease, c.TTL = time.Hour, time.Hour }), service("a", "192.0.2.7"))
			assert.True(t, time.Since(start) > 0 && time.Since(start) <= 3*time.Second)
			sleep(3 * want)
			updates := f.seen((*request).isUpdate)
			require.Len(t, updates, 4)
			for i, r := range updates[1:] {
				assert.InDelta(t, 0.825, float64(r.at.Sub(updates[i].at))/float64(want), 0.025)
				assert.Equal(t, "3600 0", r.IsEdns0().Option[0].String())
				assert.NotNil(t, r.IsTsig(), "the signature follows the OPT record")
			}
		})
	}
}

func TestUpdateErrors(t *testing.T) {
	tsigError := func(code uint16, otherData string) func(*request) {
		return func(r *request) {
			r.fail(dns.RcodeNotAuth)
			r.secret = ""
			sig := r.reply.SetTsig("key.", dns.HmacSHA256, fudge, 1).IsTsig()
			sig.Error, sig.OtherData, sig.OtherLen = code, otherData, uint16(len(otherData)/2)
		}
	}
	var full strings.Builder
	for i := range bindRecordLimit {
		fmt.Fprintf(&full, "_x._tcp PTR n%d._x._tcp\n", i)
	}
	for name, c := range map[string]struct {
		zone string
		hook func(*request)
		want error
		text string
	}{
		"unsigned reply":             {"", func(r *request) { r.secret = "" }, ErrBadSignature, "no signature"},
		"unsigned but with OPT":      {"", func(r *request) { r.secret = ""; r.reply.SetEdns0(512, false) }, ErrBadSignature, "no signature"},
		"unsigned conflict":          {"", func(r *request) { r.secret = ""; r.fail(dns.RcodeYXDomain) }, ErrBadSignature, "no signature"},
		"signed with another key":    {"", func(r *request) { r.secret = "b3RoZXI=" }, ErrBadSignature, "signature is wrong"},
		"signed for another request": {"", func(r *request) { r.IsTsig().MAC = strings.Repeat("00", 32) }, ErrBadSignature, "signature is wrong"},
		"empty signature":            {"", func(r *request) { r.secret = ""; r.reply.SetTsig("key.", dns.HmacSHA256, fudge, time.Now().Unix()) }, ErrBadSignature, "signature is wrong"},
		"refusal turned into success": {"", func(r *request) {
			r.fail(dns.RcodeRefused)
			r.mangle = func(b []byte) []byte { b[3] &^= 0xf; return b }
		}, ErrBadSignature, "signature is wrong"},
		"old reply":  {"", func(r *request) { r.signed = r.signed.Add(-time.Hour) }, ErrClockSkew, "1999-12-31T23:00:00Z"},
		"BADTIME":    {"", tsigError(dns.RcodeBadTime, "00006553f100"), ErrClockSkew, "2023-11-14T22:13:20Z"},
		"BADSIG":     {"", tsigError(dns.RcodeBadSig, ""), ErrBadKey, "another secret"},
		"BADKEY":     {"", tsigError(dns.RcodeBadKey, ""), ErrBadKey, "key key. (hmac-sha256)"},
		"REFUSED":    {"", func(r *request) { r.fail(dns.RcodeRefused) }, ErrRefused, "DHCID records; the update also writes at [box.example.org. _x._tcp.example.org."},
		"NOTAUTH":    {"", func(r *request) { r.fail(dns.RcodeNotAuth) }, ErrNotAuthoritative, "primary of zone example.org."},
		"SERVFAIL":   {"", func(r *request) { r.fail(dns.RcodeServerFailure) }, ErrServerFailure, "log"},
		"a full set": {full.String(), func(r *request) { r.fail(dns.RcodeServerFailure) }, ErrRecordLimit, "max-records-per-type"},
	} {
		bubble(t, name, func(t *testing.T) {
			f := newFake(t, c.zone)
			f.setHook(func(r *request) {
				if r.isUpdate() {
					c.hook(r)
				}
			})
			var logged strings.Builder
			client := f.client(func(c *Config) { c.Logger = slog.New(slog.NewTextHandler(&logged, nil)) })
			p, err := client.Publish(t.Context(), service("a"))
			mayPass := errors.Is(c.want, ErrServerFailure) || errors.Is(c.want, ErrClockSkew)
			require.Equal(t, mayPass, err == nil, err)
			if mayPass {
				_, err = dnssd.Wait(t.Context(), p)
				f.setHook(nil)
				sleep(time.Minute)
				assert.Equal(t, plain, f.dump())
				require.NoError(t, client.Close())
			}
			assert.ErrorAs(t, err, new(*Error))
			assert.ErrorIs(t, err, c.want)
			assert.ErrorContains(t, err, c.text)
			assert.NotContains(t, fmt.Sprint(err, &logged), testSecret)
		})
	}
}

func TestPublishRefusesEarly(t *testing.T) {
	f := newFake(t, "")
	c := f.client()
	elsewhere := service("a")
	elsewhere.Domain = dnssd.MustParseName("local")
	for rule, s := range map[string]dnssd.Service{
		"RFC 1123":        on("bad_host", service("a")),
		"multicast DNS":   on("box.local", service("a")),
		"no hyphen":       on("box-", service("a")),
		"AllowLocal":      service("a", "127.0.0.1", "fe80::1%eth0"),
		"is not in":       on("host.example.net", service("a", "192.0.2.1")),
		"publishes in":    elsewhere,
		"RFC 6763 §4.1.1": service(""),
	} {
		_, err := c.Publish(t.Context(), s)
		assert.ErrorIs(t, err, dnssd.ErrInvalid)
		assert.ErrorContains(t, err, rule)
	}
	assert.Zero(t, c.Stats())
}

func TestPublishDoesNotOverfillAList(t *testing.T) {
	var zone strings.Builder
	for i := range 832 {
		fmt.Fprintf(&zone, "_x._tcp PTR %063d._x._tcp\n", i)
	}
	synctest.Test(t, func(t *testing.T) {
		f := newFake(t, zone.String())
		publish(t, f.client(), service(strings.Repeat("y", 63)))
		_, err := f.client().Publish(t.Context(), service(strings.Repeat("z", 63)))
		assert.ErrorIs(t, err, ErrRecordLimit)
		publish(t, f.client(), service(strings.Repeat("y", 63))) // a restart needs no more room
	})
}

// A management port's address, or the other fabric's, must not be given out.
func TestLinksChooseTheAddresses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFake(t, "")
		f.moreLinks = []netmon.Link{
			{Name: "eth1", Up: true, Addrs: []netip.Prefix{netip.MustParsePrefix("198.51.100.7/24")}},
			{Name: "eth2", Up: true, Addrs: []netip.Prefix{netip.MustParsePrefix("203.0.113.7/24")}},
		}
		addrs := func() []string {
			sleep(time.Minute)
			return slices.DeleteFunc(f.dump(), func(line string) bool { return !strings.Contains(line, " A ") })
		}
		onLink := func(link string, s dnssd.Service) dnssd.Service {
			s.Links = []string{link}
			return s
		}
		c := f.client()
		p := publish(t, c, onLink("eth0", service("a")))
		publish(t, c, onLink("eth1", on("other", service("b"))))
		assert.Equal(t, []string{"box A 192.0.2.7", "other A 198.51.100.7"}, addrs())
		require.NoError(t, p.Update(t.Context(), onLink("eth2", service("a"))))
		assert.Equal(t, []string{"box A 203.0.113.7", "other A 198.51.100.7"}, addrs())
		publish(t, c, onLink("eth0", service("c")))
		assert.Equal(t, []string{"box A 192.0.2.7", "box A 203.0.113.7", "other A 198.51.100.7"}, addrs(), "a host has those of all its services")
		require.NoError(t, c.Close())

		publish(t, f.client(func(c *Config) { c.Links = []string{"eth1"} }), onLink("eth0", service("a")))
		assert.Equal(t, []string{"box A 198.51.100.7"}, addrs(), "those of the client come first")
	})
}

func TestAllowLocal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFake(t, "")
		publish(t, f.client(func(c *Config) { c.AllowLocal = true }), service("a"))
		assert.Subset(t, f.dump(), []string{"box A 127.0.0.1", "box A 169.254.0.7", "box A 192.0.2.7", "box AAAA fe80::7"})
	})
}

func TestFindPrimary(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*Config)
		hook   func(*request)
		want   string
	}{
		"the server that was named": {nil, nil, "[192.0.2.2:5300]"},
		"through a resolver":        {nil, func(r *request) { r.reply.Authoritative = false }, "[192.0.2.53:53]"},
		"past a secondary": {nil, func(r *request) {
			if r.isUpdate() && r.server == "192.0.2.2:5300" {
				r.fail(dns.RcodeRefused)
			}
		}, "[192.0.2.2:5300 192.0.2.53:5300]"},
		"past a server that fails": {nil, func(r *request) {
			if r.isUpdate() && r.server == "192.0.2.2:5300" {
				r.fail(dns.RcodeServerFailure)
			}
		}, "[192.0.2.2:5300 192.0.2.53:5300]"},
		"given":          {func(c *Config) { c.Primary = "192.0.2.9" }, nil, "[192.0.2.9:53]"},
		"below the zone": {func(c *Config) { c.Domain = dnssd.MustParseName("a.b.example.org") }, nil, "[192.0.2.2:5300]"},
	} {
		bubble(t, name, func(t *testing.T) {
			f := newFake(t, "")
			f.setHook(c.hook)
			publish(t, f.client(func(cfg *Config) {
				if cfg.Servers = []string{"192.0.2.2:5300"}; c.change != nil {
					c.change(cfg)
				}
			}), service("a"))
			var servers []string
			for _, r := range f.seen((*request).isUpdate) {
				assert.Equal(t, "example.org.", r.Question[0].Name)
				servers = append(servers, r.server)
			}
			assert.Equal(t, c.want, fmt.Sprint(servers))
		})
	}
}
