package offload

import (
	"errors"
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// StagingPages returns the number of staging pages that commands hold.
func (s *SRQ) StagingPages() (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, word := range s.staging.used {
		n += bits.OnesCount64(word)
	}
	return n
}

func TestPagePoolTakesTheLowestRun(t *testing.T) {
	const size = 200
	random, pool, used := rand.New(rand.NewPCG(1, 1)), newPagePool(size), make([]bool, size)
	var runs [][2]int
	mark := func(run [2]int, v bool) { copy(used[run[0]:], slices.Repeat([]bool{v}, run[1])) }
	for range 3000 {
		if len(runs) > 0 && random.IntN(5) < 2 {
			i := random.IntN(len(runs))
			pool.give(runs[i][0], runs[i][1])
			mark(runs[i], false)
			runs = slices.Delete(runs, i, i+1)
			continue
		}
		n, want := 1+random.IntN(1<<random.IntN(8)), 0
		for want+n <= size && slices.Contains(used[want:want+n], true) {
			want++
		}
		first, ok := pool.take(n)
		require.Equal(t, want+n <= size, ok)
		if ok {
			require.Equal(t, want, first)
			runs = append(runs, [2]int{first, n})
			mark([2]int{first, n}, true)
		}
	}
}

func TestProbeJudgement(t *testing.T) {
	absent := fmt.Errorf("no such verb: %w", errors.ErrUnsupported)
	for _, c := range []struct {
		evidence evidence
		want     Support
		reason   string
	}{
		{evidence{flags: kernelOffload}, SupportNative, "exports"},
		{evidence{nativeErr: absent, flags: kernelOffload}, SupportKernel, "bit 60 is set"},
		{evidence{openErr: absent, flags: kernelOffload}, SupportKernel, "bit 60 is set"},
		{evidence{nativeErr: absent, flags: ^uint64(kernelOffload)}, SupportSoftware, "no such verb"},
		{evidence{nativeErr: absent, flagsErr: syscall.EPERM}, SupportUnknown, "cannot be read"},
		{evidence{openErr: syscall.EACCES}, SupportUnknown, "cannot be opened"},
		{evidence{nativeErr: syscall.EIO}, SupportUnknown, "query failed"},
	} {
		got, reason := c.evidence.judge()
		assert.Equal(t, c.want, got, reason)
		assert.Contains(t, reason, c.reason)
	}
}
