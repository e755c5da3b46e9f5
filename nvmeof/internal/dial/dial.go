// Package dial has what every role needs to reach a discovery controller that
// has several addresses and may be down.
package dial

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// DefaultLook is how long a DDC looks for CDCs after its start, by default.
// It is long enough for the second multicast DNS query to be answered. The first
// query may be lost, or arrive in the second during which a CDC must not repeat an answer
// (RFC 6762 §5.2, §6).
const DefaultLook = 1250 * time.Millisecond

// stagger is the head start of each address over the next (RFC 8305 §5).
const stagger = 250 * time.Millisecond

// maxRacing bounds the sockets that one advertisement can make us hold.
const maxRacing = 16

// Race calls try for each address in order, starting the next when one fails or
// is slow, with at most 16 at once, and returns the first success. It waits for
// the others, which it cancels, and gives any that succeed anyway to discard. The
// error of a race that nobody wins wraps them all, on one line.
func Race[T any](ctx context.Context, addrs []netip.AddrPort, try func(context.Context, netip.AddrPort) (T, error), discard func(T)) (winner T, err error) {
	if len(addrs) == 0 {
		return winner, errors.New("no address to dial")
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type result struct {
		value T
		err   error
	}
	results := make(chan result)
	won := false
	for running := 0; len(addrs) > 0 || running > 0; {
		var next <-chan time.Time
		if len(addrs) > 0 && running < maxRacing {
			addr := addrs[0]
			go func() {
				value, err := try(ctx, addr)
				results <- result{value, err}
			}()
			addrs, running, next = addrs[1:], running+1, time.After(stagger)
		}
		select {
		case <-next:
		case r := <-results:
			switch running--; {
			case r.err == nil && won:
				discard(r.value)
			case r.err == nil:
				winner, won, addrs, err = r.value, true, nil, nil
				cancel()
			case won:
			case err == nil:
				err = r.err
			default:
				err = fmt.Errorf("%w; %w", err, r.err)
			}
		}
	}
	return winner, err
}

// Rejected reports whether err is about a wrong or missing secret or key. The
// controller is there then, and a prompt try would fail again.
func Rejected(err error) bool {
	return errors.Is(err, fabrics.ErrAuthentication) || errors.Is(err, fabrics.ErrNoSecret)
}

// Count returns the failures in a row after one more, err. A rejection counts as enough
// of them for a pause of seconds.
func Count(failures int, err error) int {
	if Rejected(err) {
		return max(failures+1, 6)
	}
	return failures + 1
}
