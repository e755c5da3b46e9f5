package unicast

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

func TestAbandonedRecordsStayForASuccessor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFake(t, "")
		owner := func(c *Config) { c.Owner = "cluster" }
		first := f.client(owner)
		p := publish(t, first, on("old", service("a", "198.51.100.1")))
		before := f.dump()
		require.NoError(t, p.(dnssd.Abandoner).Abandon())
		require.NoError(t, p.Close())
		sleep(time.Hour)
		assert.Equal(t, before, f.dump())

		publish(t, f.client(owner), service("a"))
		assert.Equal(t, plain, f.dump())
		sleep(time.Hour)
		require.NoError(t, first.Close())
		assert.Equal(t, plain, f.dump())
	})
}

func TestPublishKeepsToItsDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFake(t, "")
		f.setHook(func(r *request) {
			if r.isUpdate() {
				r.reply = nil
			}
		})
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		start := time.Now()
		_, err := f.client().Publish(ctx, service("a"))
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Equal(t, time.Second, time.Since(start))
		f.setHook(nil)
		sleep(time.Minute)
		assert.Empty(t, f.dump(), "what went through is undone")
	})
}
