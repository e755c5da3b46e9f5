package engine

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/medium"
)

// §5.2: a browse that starts on cached records refreshes them, however old they are.
func TestBrowseStartsOnOldRecords(t *testing.T) {
	for age := 90 * time.Second; age < 120*time.Second; age += time.Second {
		w, a, b := pair(nil)
		a.publish(numbered(1))
		w.run(10 * time.Second)
		first, err := b.Browse(w.now, testQuery, make(view))
		require.NoError(t, err)
		w.run(500 * time.Millisecond)
		first.Stop(w.now)
		w.run(age - 500*time.Millisecond)

		events := &removals{view: make(view)}
		_, err = b.Browse(w.now, testQuery, events)
		require.NoError(t, err)
		require.Len(t, events.view, 1)
		w.run(time.Minute)
		assert.Zero(t, events.count, "at the age of %v", age)
	}
}

// §6.1: an NSEC record says which types there are, and is no answer for ANY.
func TestLookupOfAnyTypeWithOnlyAnNSECCached(t *testing.T) {
	w, a, b := pair(nil)
	a.publish(numbered(1))
	w.run(10 * time.Second)
	name := dnssd.MustParseName("service-1._demo._tcp.local")
	for _, tc := range []struct {
		typ     dnssd.RecordType
		answers int
	}{{dnssd.TypeA, 0}, {dnssd.TypeANY, 2}} {
		got := -1
		_, err := b.Lookup(w.now, name, []dnssd.RecordType{tc.typ}, func(answers []Answer) { got = len(answers) })
		require.NoError(t, err)
		w.run(gatherTime)
		assert.Equal(t, tc.answers, got, tc.typ)
	}
}

// The answer to another's query for a subtype shows that the service is listed too.
func TestOverheardSubtypeBringsTheWholeService(t *testing.T) {
	w, a, b := pair(nil)
	s := numbered(1)
	s.Subtypes = []string{"_s"}
	a.publish(s)
	w.run(10 * time.Second)
	found := b.browse(dnssd.Query{Types: testQuery.Types, Subtypes: s.Subtypes})
	b.cfg.Send = func(medium.Packet) {}
	w.transmit(nil, "", queryFor("_s._sub._demo._tcp.local", dnssd.TypePTR))
	w.run(gatherTime)
	require.Len(t, found, 1)
	for _, got := range found {
		assert.False(t, got.Unlisted)
	}
}

// §5.2, §7.3: a response reaches every browser at the same moment, so only the one
// that asked last may follow it up early. The others need time to hear that query.
func TestOneBrowserAmongManyFollowsUpEarly(t *testing.T) {
	const browsers = 100
	listing := responseOf(dnssd.Record{
		Name: dnssd.MustParseName("_demo._tcp.local"), Type: dnssd.TypePTR, TTL: time.Hour,
		Data: dnssd.MustParseName("one._demo._tcp.local").Wire(),
	})
	for seed := range uint64(10) {
		w := newWorld(seed)
		// A switch has restarted. Every browser asks, since its question is QU (§5.4).
		for i := range browsers {
			n := w.addNode(fmt.Sprint("n", i), nil)
			n.browse(testQuery)
			n.plug("eth0", "", 1500, fmt.Sprintf("192.0.2.%d/24", 100+i))
		}
		w.run(2 * maxDelay)

		var queries int
		w.onSend = func(from *node, _ string, p medium.Packet) bool {
			if from != nil && bytes.Contains(p.Data, []byte("\x03one")) {
				queries++
			}
			return false
		}
		w.transmit(nil, "", listing)
		w.run(latency + maxDelay)
		assert.Positive(t, queries)
		assert.LessOrEqual(t, queries, 5, "seed %d", seed)
	}
}
