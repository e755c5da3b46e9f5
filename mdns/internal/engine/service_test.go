package engine

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/txtrecord"
)

// A caller may change the service that it was told of, and hand that back.
func TestUpdateWithTheNamesThatWereWon(t *testing.T) {
	w, a, b := pair(nil)
	s := numbered(1)
	s.Host = dnssd.MustParseName("box")
	a.publish(s)
	w.run(10 * time.Second)
	s.Port++
	service, found := b.publish(s), a.browse(testQuery)
	w.run(10 * time.Second)
	won := service.Current()
	require.Equal(t, "service-1 (2) box-2.local.", won.Instance+" "+won.Host.String())
	name := must(won.Name())

	for _, want := range []dnssd.Service{won, s} {
		want.Port = found[ID{"eth0", name}].Port + 1
		require.NoError(t, service.Update(w.now, want))
		w.run(latency)
		assert.Equal(t, won.Host, service.Current().Host)
		assert.Equal(t, want.Port, found[ID{"eth0", name}].Port, "announced at once, without probing")
		w.run(10 * time.Second)
	}
}

// §8.3: a service that was waiting for its host is announced whole when an
// update gives it one that is won.
func TestUpdateToAHostThatIsWon(t *testing.T) {
	w, a, b := pair(nil)
	found := b.browse(testQuery)
	a.publish(numbered(1))
	w.run(1100 * time.Second) // b's next query is far off
	s := numbered(2)
	s.Host = dnssd.MustParseName("first")
	service := a.publish(s)
	w.run(500 * time.Millisecond)
	s.Host = dnssd.MustParseName("second")
	require.NoError(t, service.Update(w.now, s))
	w.run(600 * time.Millisecond)
	require.False(t, service.Won())

	require.NoError(t, service.Update(w.now, numbered(2)))
	w.run(time.Second)
	assert.True(t, service.Won())
	assert.Len(t, found, 2)
}

// §8.2: no TXT record crowds the SRV out of a probe. Two devices with the same
// TXT would seem to agree, and the holder of the name would not defend it.
func TestProbeAlwaysHoldsTheSRV(t *testing.T) {
	for size := 1360; size < 1420; size += 10 {
		w, a, b := pair(nil)
		newReferee(t).watch(w)
		var attrs []txtrecord.Attr
		for _, key := range "abcdefghij" {
			attrs = append(attrs, txtrecord.Pair(string(key), strings.Repeat("x", size/10-3)))
		}
		s := numbered(1)
		s.TXT = must(txtrecord.New(attrs...))
		holder := a.publish(s)
		w.run(10 * time.Second)
		b.publish(s)
		w.run(10 * time.Second)
		assert.Equal(t, s.Instance, holder.Current().Instance, "%d bytes", size)
		assert.Zero(t, a.Stats().Conflicts, "%d bytes", size)
	}
}

// §8.1, §9: clones differ in their addresses alone, so at first only their hosts
// conflict. The instance is settled right after, and a newcomer is the one to yield.
func TestClones(t *testing.T) {
	for _, lan := range []string{"", "apart at first"} {
		w, a, b := pair(nil)
		b.plug("eth0", lan, 1500, "192.0.2.2/24")
		s := numbered(1)
		s.Host = dnssd.MustParseName("box")
		first := a.publish(s)
		w.run(10 * time.Second)
		second := b.publish(s)
		w.run(10 * time.Second)
		if lan == "" {
			assert.Equal(t, "service-1 (2)", second.Current().Instance)
			assert.Zero(t, a.Stats().Conflicts)
		}
		b.plug("eth0", "", 1500, "192.0.2.2/24")
		found := a.browse(testQuery)
		w.run(10 * time.Second)
		assert.NotEqual(t, first.Current().Instance, second.Current().Instance, lan)
		assert.Len(t, found, 2, lan)
	}
}
