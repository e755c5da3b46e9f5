package unicast

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// loseReply has the server apply the next update in silence, and call then.
func (f *fake) loseReply(then func()) {
	f.setHook(func(r *request) {
		if r.isUpdate() {
			r.reply, f.hook = nil, nil
			then()
		}
	})
}

// canceledInFlight returns a context that ends once the next update has been applied.
func (f *fake) canceledInFlight() context.Context {
	ctx, cancel := context.WithCancel(f.t.Context())
	f.loseReply(cancel)
	return ctx
}

func TestUpdatesOfUnknownOutcomeLeaveNothing(t *testing.T) {
	moved := on("crate", service("b"))
	moved.Subtypes = []string{"_pull"}

	bubble(t, "a canceled Publish", func(t *testing.T) {
		f := newFake(t, "")
		_, err := f.client().Publish(f.canceledInFlight(), moved)
		assert.ErrorIs(t, err, context.Canceled)
		assert.Empty(t, f.dump())
	})
	bubble(t, "a Publish whose replies are not signed", func(t *testing.T) {
		f := newFake(t, "")
		f.setHook(func(r *request) { r.secret = "" })
		_, err := f.client().Publish(t.Context(), moved)
		assert.ErrorIs(t, err, ErrBadSignature)
		assert.Empty(t, f.dump())
	})
	bubble(t, "a canceled Update is undone", func(t *testing.T) {
		f := newFake(t, "")
		p := publish(t, f.client(), service("a"))
		assert.ErrorIs(t, p.Update(f.canceledInFlight(), moved), context.Canceled)
		sleep(0)
		assert.Equal(t, plain, f.dump())
		assert.ErrorIs(t, p.Update(f.canceledInFlight(), on("crate", service("a"))), context.Canceled)
		sleep(0)
		assert.Equal(t, plain, f.dump())
	})
	bubble(t, "a rename that Close cuts short", func(t *testing.T) {
		f := newFake(t, "")
		c := f.client()
		p := publish(t, c, service("a"))
		f.loseReply(c.cancel)
		assert.Error(t, p.Update(t.Context(), moved))
		require.NoError(t, c.Close())
		assert.Empty(t, f.dump())
	})
	bubble(t, "a rename that is sent again", func(t *testing.T) {
		f := newFake(t, "")
		p := publish(t, f.client(), moved)
		f.loseReply(func() {})
		require.NoError(t, p.Update(t.Context(), service("a")))
		sleep(2 * time.Second)
		assert.Equal(t, plain, f.dump())
	})
	bubble(t, "a name that is replaced before it is sent again", func(t *testing.T) {
		f := newFake(t, "")
		f.loseReply(func() {})
		p := publish(t, f.client(), moved)
		require.NoError(t, p.Update(t.Context(), service("a")))
		assert.Equal(t, plain, f.dump())
	})
	bubble(t, "a former name that another publication has taken", func(t *testing.T) {
		f := newFake(t, "")
		c := f.client()
		p := publish(t, c, service("a"))
		f.setHook(func(r *request) { r.reply, r.apply = nil, false })
		require.NoError(t, p.Update(t.Context(), moved))
		f.setHook(nil)
		publish(t, c, service("a"))
		require.NoError(t, p.Close())
		assert.Equal(t, plain, f.dump())
	})
}
