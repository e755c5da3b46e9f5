package mdns_test

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/nvmfkit/nvmfkit/mdns"
)

func TestAllowSendSilencesTheNode(t *testing.T) {
	simulate(t, func(r *rig) {
		var may atomic.Bool
		may.Store(true)
		n := r.listen(r.host(), mdns.Config{Host: "a", AllowSend: may.Load})
		r.publish(n, service("one"))
		early := r.browse(r.node("b"), query)
		assert.Len(r, early(10*time.Second), 1)

		may.Store(false)
		assert.Empty(r, r.browse(r.node("c"), query)(3*time.Second), "no answer")
		n.Close()
		assert.Empty(r, early(2*time.Second), "no goodbye")
	})
}
