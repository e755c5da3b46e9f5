package feed

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

func same(a, b int) bool { return a == b }

func TestReaderEndsOnTheTruth(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	f, truth, seen := New[int](same), map[int]int{}, map[int]int{}
	apply := func(c Change[int, int]) {
		old, had := seen[c.Key]
		require.Equal(t, c.Kind != dnssd.Added, had)
		require.True(t, !had || (c.Kind == dnssd.Removed) == (old == c.Value), "an update changes the value, and a removal repeats it")
		if seen[c.Key] = c.Value; c.Kind == dnssd.Removed {
			delete(seen, c.Key)
		}
	}
	for range 5000 {
		switch k := rng.IntN(8); rng.IntN(4) {
		case 0:
			f.Delete(k)
			delete(truth, k)
		case 1:
			if c, _, _ := f.next(); c.Kind != 0 {
				apply(c)
			}
		default:
			truth[k] = rng.IntN(3)
			f.Set(k, truth[k])
		}
		require.LessOrEqual(t, f.queue.Len(), 8)
	}
	f.Close(nil)
	for c, err := range f.All(t.Context()) {
		require.NoError(t, err)
		apply(c)
	}
	assert.Equal(t, truth, seen)
}

func TestErrorsAreBoundedAndTheLastIsKept(t *testing.T) {
	f := New[int](same)
	for i := range 2 * maxErrors {
		f.Report(fmt.Errorf("error %d", i))
	}
	f.Close(io.EOF)
	f.Set(1, 1)
	var errs []error
	for _, err := range f.All(t.Context()) {
		errs = append(errs, err)
	}
	require.Len(t, errs, maxErrors)
	assert.Equal(t, io.EOF, errs[maxErrors-1])
}

func TestEndsWithItsContext(t *testing.T) {
	f := New[int](same)
	ctx, cancel := context.WithCancel(t.Context())
	go f.Set(1, 1)
	var got []Change[int, int]
	for c, err := range f.All(ctx) {
		require.NoError(t, err)
		got = append(got, c)
		go cancel()
	}
	cancel()
	assert.Equal(t, []Change[int, int]{{dnssd.Added, 1, 1}}, got)
}
