package logs

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

type item = Item[fabrics.Entry]

func volume(n int) *item {
	it := NewItem(fabrics.Entry{
		NQN: fabrics.NQN(fmt.Sprint("vol", n)), Transport: fabrics.TCP, Addr: netip.MustParseAddrPort("192.0.2.1:4420"),
		PortID: uint16(n % 8), Label: "0123456789"[:n%10],
	})
	it.Place.Rank = uint64(n)
	return it
}

// A conn runs the filter when it is told to.
type conn struct{ queued []func() }

func (c *conn) Outdated()        {}
func (c *conn) Go(f func()) bool { c.queued = append(c.queued, f); return true }

func (c *conn) run() {
	for ; len(c.queued) > 0; c.queued = c.queued[1:] {
		c.queued[0]()
	}
}

func read(r *Reader[fabrics.Entry, int], offset, n int) []byte {
	page, _ := r.Open(nvme.GetLog{Offset: uint64(offset), Len: uint64(n)}, time.Hour, func() Query[fabrics.Entry] {
		return Query[fabrics.Entry]{Extended: true, Flags: nvme.LSPExtended}
	})
	return page.Read(offset, n, new([]byte))
}

// Any read of a view must match the same bytes of a log of only its entries.
func TestViewReadsAtAnyOffset(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	var items []*item
	for n := range 70 {
		items = append(items, volume(n))
	}
	var scratch []byte
	for limit := range uint16(9) {
		q := Query[fabrics.Entry]{Extended: true, Flags: nvme.LSPExtended, Test: func(it *item) bool { return it.Entry.PortID >= limit }}
		var want []fabrics.Entry
		if limit%2 == 1 {
			q.First, want = volume(99), []fabrics.Entry{volume(99).Entry}
		}
		for _, it := range items {
			if q.Test(it) {
				want = append(want, it.Entry)
			}
		}
		v, _ := newView(items, nil, q, true)
		log := nvme.MarshalLog(0, nvme.LSPExtended, want)
		padded := append(slices.Clone(log), make([]byte, 10000)...)
		for offset, i := 0, 0; i < 200; i++ {
			if offset > len(log) || rng.IntN(4) == 0 {
				offset = rng.IntN(len(log) + 1000)
			}
			n := 1 + rng.IntN(3000)
			require.Equal(t, padded[offset:][:n], Page[fabrics.Entry]{v, items}.Read(offset, n, &scratch))
			offset += n
		}
	}
}

// After any edits and changes of the filter, a reader is outdated if its view has
// changed, and not if none of them touched that.
func TestOnlyReadersWhoseViewChangesAreTold(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	log, present, shift := New[fabrics.Entry, int](), make([]*item, 24), 0
	filter := func(peer int, _ uint8) Test[fabrics.Entry] {
		return func(it *item) bool { return int(it.Entry.PortID) == (peer+shift*(peer%2))%8 }
	}
	log.Refilter(filter, nil)
	view := func(peer int) (entries []fabrics.Entry) {
		for _, it := range present {
			if it != nil && filter(peer, 0)(it) {
				entries = append(entries, it.Marked(it.ncc && peer < 4).Entry)
			}
		}
		return entries
	}
	c := new(conn)
	var readers [8]*Reader[fabrics.Entry, int]
	var seen [8][]fabrics.Entry
	for peer := range readers {
		if readers[peer] = log.NewReader(c, peer); peer < 4 {
			readers[peer].ShowNCC()
		}
	}
	for range 500 {
		switch n := rng.IntN(len(present)); {
		case n == 0:
			shift++
			log.Refilter(filter, nil)
		case present[n] == nil:
			present[n] = volume(n)
			log.Edit(nil, []*item{present[n]})
		case rng.IntN(2) == 0:
			old := present[n]
			present[n] = old.Marked(rng.IntN(2) == 0)
			log.Edit([]*item{old}, []*item{present[n]})
		default:
			log.Edit([]*item{present[n]}, nil)
			present[n] = nil
		}
		c.run()
		for peer, r := range readers {
			want := view(peer)
			require.Equal(t, !slices.EqualFunc(want, seen[peer], fabrics.Entry.Equal), r.Outdated())
			if r.Outdated() {
				b := read(r, 0, 8192)
				page := nvme.MarshalLog(log.Generation(), nvme.LSPExtended, want)
				require.Equal(t, page, b[:len(page)])
				seen[peer] = want
			}
		}
	}
}

func TestEarlierGenerationsAreBounded(t *testing.T) {
	log := New[fabrics.Entry, int]()
	var items []*item
	for n := range 20_000 {
		items = append(items, volume(n))
	}
	log.Edit(nil, items)
	var readers []*Reader[fabrics.Entry, int]
	var headers [][]byte
	for range 12 { // each generation replaces all, at over 6 MB
		r := log.NewReader(new(conn), 0)
		readers, headers = append(readers, r), append(headers, read(r, 0, 1024))
		old := slices.Clone(items)
		for i, it := range items {
			items[i] = it.Marked(!it.ncc)
		}
		log.Edit(old, slices.Clone(items))
	}
	holds := func(i int) bool {
		read(readers[i], 1024, 4)
		read(readers[i], 30<<20, 4)
		return slices.Equal(headers[i], read(readers[i], 0, 1024))
	}
	assert.False(t, holds(0), "the oldest starts over")
	assert.True(t, holds(4))
	assert.True(t, holds(11))
	for _, r := range readers {
		r.Close()
	}
	assert.Empty(t, log.kept)
	assert.Zero(t, log.keptSize)
}
