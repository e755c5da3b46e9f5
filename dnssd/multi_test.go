package dnssd_test

import (
	"context"
	"fmt"
	"iter"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

// A multiPart is a browser with one service. After a delay it yields that, and
// is then closed or waits for its context.
type multiPart struct {
	name        string
	delay       time.Duration
	closes      bool
	reconfirmed int
}

func (p *multiPart) Browse(ctx context.Context, _ dnssd.Query) iter.Seq2[dnssd.Event, error] {
	return func(yield func(dnssd.Event, error) bool) {
		if time.Sleep(p.delay); !yield(dnssd.Event{Service: dnssd.Service{Instance: p.name}}, nil) {
			return
		}
		if p.closes {
			yield(dnssd.Event{}, net.ErrClosed)
			return
		}
		<-ctx.Done()
	}
}

func (p *multiPart) Reconfirm(dnssd.Event) { p.reconfirmed++ }

func TestMultiBrowser(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := &multiPart{name: "a", delay: time.Second}, &multiPart{name: "b", closes: true}
		both := dnssd.MultiBrowser(a, b)
		query := dnssd.Query{Types: []dnssd.Type{{Name: "x"}}}
		browse := func(q dnssd.Query) (got []string) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			for ev, err := range both.Browse(ctx, q) {
				got = append(got, fmt.Sprint(ev.Service.Instance, err))
			}
			return got
		}
		assert.Equal(t, []string{"b<nil>", "a<nil>"}, browse(query), "one that is closed does not end the other")
		for _, err := range both.Browse(t.Context(), query) {
			require.NoError(t, err)
			break // must not leave a goroutine behind
		}
		a.closes = true
		assert.Equal(t, []string{"b<nil>", "a<nil>", net.ErrClosed.Error()}, browse(query))
		assert.Len(t, browse(dnssd.Query{}), 1, "one error for a bad query")

		both.(dnssd.Reconfirmer).Reconfirm(dnssd.Event{})
		assert.Equal(t, 2, a.reconfirmed+b.reconfirmed)
	})
}
