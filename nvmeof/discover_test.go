package nvmeof_test

import (
	"context"
	"fmt"
	"iter"
	"net"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/nvmeof"
)

// A script is a browser that plays events back and is then closed.
type script struct {
	events      []dnssd.Event
	asked       dnssd.Query
	reconfirmed []dnssd.ID
}

func (s *script) Browse(_ context.Context, q dnssd.Query) iter.Seq2[dnssd.Event, error] {
	s.asked = q
	return func(yield func(dnssd.Event, error) bool) {
		for _, ev := range s.events {
			if !yield(ev, nil) {
				return
			}
		}
		yield(dnssd.Event{}, net.ErrClosed)
	}
}

func (s *script) Reconfirm(ev dnssd.Event) { s.reconfirmed = append(s.reconfirmed, ev.ID()) }

func browsed(kind dnssd.EventKind, s dnssd.Service, subtypes ...string) dnssd.Event {
	s.Subtypes = subtypes
	return dnssd.Event{Kind: kind, Link: "eth1", Service: s}
}

func unlisted(s dnssd.Service) dnssd.Service {
	s.Unlisted = true
	return s
}

func TestQueryNames(t *testing.T) {
	for sel, want := range map[nvmeof.Selection][]string{
		0:                          {"", "_cdc._sub.", "_ddcpull._sub."},
		nvmeof.CDCs:                {"_cdc._sub."},
		nvmeof.Pulls:               {"_ddcpull._sub."},
		nvmeof.CDCs | nvmeof.Pulls: {"_cdc._sub.", "_ddcpull._sub."},
	} {
		var b script
		var errs []error
		for _, err := range nvmeof.Discover(t.Context(), &b, nvmeof.Query{Select: sel, Links: []string{"eth1"}}) {
			errs = append(errs, err)
		}
		require.Len(t, errs, 1)
		assert.ErrorIs(t, errs[0], net.ErrClosed)
		assert.Equal(t, []string{"eth1"}, b.asked.Links)
		for _, domain := range []string{"local.", "example.org."} {
			var names []dnssd.Name
			for _, sub := range want {
				names = append(names, dnssd.MustParseName(sub+"_nvme-disc._tcp."+domain), dnssd.MustParseName(sub+"_nvme-disc._udp."+domain))
			}
			got, err := b.asked.Names(dnssd.MustParseName(domain))
			require.NoError(t, err)
			assert.ElementsMatch(t, names, got)
		}
	}
}

func TestDiscover(t *testing.T) {
	const added, updated, removed = dnssd.Added, dnssd.Updated, dnssd.Removed
	a, pigeon := foreign("a", dnssd.TCP, "p=tcp"), foreign("a", dnssd.TCP, "p=carrier-pigeon")
	roce, roceUnderTCP := foreign("a", dnssd.UDP, "p=roce"), foreign("a", dnssd.TCP, "p=roce")
	const unusable = `link eth1: unusable advertisement of "a": transport "carrier-pigeon" is not tcp, roce or iwarp`
	for name, tt := range map[string]struct {
		sel    nvmeof.Selection
		events []dnssd.Event
		want   []string
	}{
		"the role comes from the subtype": {0,
			[]dnssd.Event{browsed(added, a), browsed(updated, a, "_cdc"), browsed(removed, a, "_cdc")},
			[]string{"added ddc tcp", "updated cdc tcp", "removed cdc tcp"}},
		"a CDC needs no base name": {0,
			[]dnssd.Event{browsed(added, unlisted(a), "_cdc")},
			[]string{"added cdc tcp"}},
		"a DDC that answers only _ddcpull is not for hosts": {0,
			[]dnssd.Event{browsed(added, unlisted(a), "_ddcpull"), browsed(updated, a, "_ddcpull"), browsed(updated, unlisted(a), "_ddcpull"), browsed(removed, a)},
			[]string{"added ddc tcp pull", "removed ddc tcp pull"}},
		"but is for CDCs": {nvmeof.Pulls,
			[]dnssd.Event{browsed(added, unlisted(a), "_ddcpull")},
			[]string{"added ddc tcp pull"}},
		"an unusable service is reported, and may mend": {0,
			[]dnssd.Event{browsed(added, pigeon), browsed(updated, a), browsed(updated, pigeon), browsed(removed, pigeon)},
			[]string{unusable, "added ddc tcp", "removed ddc tcp", unusable}},
		"another spelling is no change": {0,
			[]dnssd.Event{browsed(added, a), browsed(updated, foreign("a", dnssd.TCP, "P=TCP"))},
			[]string{"added ddc tcp"}},
		"one name on two transports is two controllers": {0,
			[]dnssd.Event{browsed(added, a), browsed(added, roce), browsed(removed, a)},
			[]string{"added ddc tcp", "added ddc roce", "removed ddc tcp"}},
		"one transport under two labels is one": {0,
			[]dnssd.Event{browsed(added, roceUnderTCP), browsed(added, roce), browsed(removed, roce), browsed(removed, roceUnderTCP)},
			[]string{"added ddc roce", "removed ddc roce"}},
		"a new transport is a new controller": {0,
			[]dnssd.Event{browsed(added, a), browsed(updated, roceUnderTCP)},
			[]string{"added ddc tcp", "removed ddc tcp", "added ddc roce"}},
	} {
		t.Run(name, func(t *testing.T) {
			var got []string
			for ev, err := range nvmeof.Discover(t.Context(), &script{events: tt.events}, nvmeof.Query{Select: tt.sel}) {
				if err != nil {
					assert.Zero(t, ev)
					got = append(got, err.Error())
					continue
				}
				line := fmt.Sprint(ev.Kind, ev.Controller.Role, ev.Controller.Transport)
				if ev.Controller.Pull {
					line += " pull"
				}
				got = append(got, line)
				assert.Equal(t, "eth1", ev.Link)
				assert.Equal(t, "[192.0.2.7:8009]", fmt.Sprint(ev.Controller.AddrPorts()))
				clear(ev.Controller.Addrs) // the reader's own copy
			}
			assert.Equal(t, append(tt.want, net.ErrClosed.Error()), got)
		})
	}
}

func TestEventID(t *testing.T) {
	id := func(link, instance string) nvmeof.ID {
		return nvmeof.Event{Link: link, Controller: nvmeof.Controller{Instance: instance}}.ID()
	}
	assert.Equal(t, id("eth1", "Box"), id("eth1", "box"))
	assert.NotEqual(t, id("eth1", "box"), id("eth2", "box"))
	assert.NotEqual(t, id("eth1", "box"), id("eth1", "box (2)"))
}

func TestReconfirm(t *testing.T) {
	b := &script{events: []dnssd.Event{browsed(dnssd.Added, foreign("a", dnssd.TCP, "p=roce"))}}
	for ev, err := range nvmeof.Discover(t.Context(), b, nvmeof.Query{}) {
		require.NoError(t, err)
		nvmeof.Reconfirm(b, ev)
		break
	}
	assert.Contains(t, b.reconfirmed, b.events[0].ID())
}
