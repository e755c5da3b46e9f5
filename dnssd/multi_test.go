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

// A multiPart is a transport with one service. After a delay it yields that, and
// is then closed or waits for its context.
type multiPart struct {
	name        string
	delay       time.Duration
	closes      bool
	refuses     uint16 // a port
	port        uint16 // of what is published; zero for nothing
	reconfirmed int
}

func (p *multiPart) Watch(ctx context.Context) iter.Seq2[dnssd.Service, error] {
	return func(yield func(dnssd.Service, error) bool) {
		if time.Sleep(p.delay); !yield(dnssd.Service{Instance: p.name}, nil) {
			return
		}
		if p.closes {
			yield(dnssd.Service{}, net.ErrClosed)
			return
		}
		<-ctx.Done()
	}
}

func (p *multiPart) Browse(ctx context.Context, _ dnssd.Query) iter.Seq2[dnssd.Event, error] {
	return func(yield func(dnssd.Event, error) bool) {
		p.Watch(ctx)(func(s dnssd.Service, err error) bool { return yield(dnssd.Event{Service: s}, err) })
	}
}

func (p *multiPart) Reconfirm(dnssd.Event) { p.reconfirmed++ }

func (p *multiPart) Publish(ctx context.Context, s dnssd.Service) (dnssd.Publication, error) {
	return p, p.Update(ctx, s)
}

func (p *multiPart) Update(_ context.Context, s dnssd.Service) error {
	if s.Port == p.refuses {
		return assert.AnError
	}
	p.port = s.Port
	return nil
}

func (p *multiPart) Close() error {
	p.port = 0
	return nil
}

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

func TestMultiPublisherIsAllOrNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := &multiPart{name: "a", delay: time.Second}, &multiPart{name: "b", refuses: 13}
		both := dnssd.MultiPublisher(a, b)
		at := func(port uint16) dnssd.Service {
			return dnssd.Service{Instance: "s", Type: dnssd.Type{Name: "x"}, Port: port}
		}
		_, err := both.Publish(t.Context(), at(13))
		assert.ErrorIs(t, err, assert.AnError)
		assert.Zero(t, a.port)

		p, err := both.Publish(t.Context(), at(1))
		require.NoError(t, err)
		first, err := dnssd.Wait(t.Context(), p)
		require.NoError(t, err)
		assert.Equal(t, "b", first.Instance)

		require.NoError(t, p.Update(t.Context(), at(2)))
		assert.ErrorIs(t, p.Update(t.Context(), at(13)), assert.AnError)
		assert.Equal(t, [2]uint16{2, 2}, [2]uint16{a.port, b.port})
		require.NoError(t, p.Close())
		assert.Zero(t, a.port+b.port)
	})
}
