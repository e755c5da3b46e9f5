package dial_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/nvmfkit/nvmfkit/nvmeof/internal/dial"
)

// The port of an address says how it behaves.
const (
	refuses = iota + 1
	silent
	works
	slow // works after a second, even if canceled
)

var errRefused = errors.New("refused")

func try(ctx context.Context, a netip.AddrPort) (uint16, error) {
	switch a.Port() {
	case refuses:
		return 0, errRefused
	case silent:
		<-ctx.Done()
		return 0, ctx.Err()
	case slow:
		time.Sleep(time.Second)
	}
	return a.Port(), nil
}

func TestRaceHoldsFewSockets(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var started atomic.Int32
		addrs := slices.Repeat([]netip.AddrPort{netip.AddrPortFrom(netip.IPv6Loopback(), silent)}, 100)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		_, err := dial.Race(ctx, addrs, func(ctx context.Context, a netip.AddrPort) (uint16, error) {
			if ctx.Err() == nil {
				started.Add(1)
			}
			return try(ctx, a)
		}, nil)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.EqualValues(t, 16, started.Load())
	})
}

func TestRace(t *testing.T) {
	for want, ports := range map[string][]uint16{
		"3 <nil> 0s []":              {refuses, works, silent},
		"3 <nil> 500ms []":           {silent, silent, works},
		"3 <nil> 1s [4]":             {slow, works},
		"0 refused; refused 0s []":   {refuses, refuses},
		"0 no address to dial 0s []": nil,
	} {
		synctest.Test(t, func(t *testing.T) {
			var addrs []netip.AddrPort
			for _, p := range ports {
				addrs = append(addrs, netip.AddrPortFrom(netip.IPv6Loopback(), p))
			}
			var discarded []uint16
			start := time.Now()
			winner, err := dial.Race(t.Context(), addrs, try, func(p uint16) { discarded = append(discarded, p) })
			assert.Equal(t, want, fmt.Sprint(winner, err, time.Since(start), discarded))
		})
	}
}
