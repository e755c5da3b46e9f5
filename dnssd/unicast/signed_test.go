package unicast

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/dnssd"
)

func TestChecksFindTheRecordsWhateverAServerMakesOfTheKey(t *testing.T) {
	ifSigned := func(signed bool, do func(*request)) func(*request) {
		return func(r *request) {
			if !r.isUpdate() && signed == (r.IsTsig() != nil) {
				do(r)
			}
		}
	}
	for name, hook := range map[string]func(*request){
		"another view without it": ifSigned(false, func(r *request) { r.fail(dns.RcodeNameError) }),
		"no zone without it":      ifSigned(false, func(r *request) { r.fail(dns.RcodeRefused) }),
		"unknown for queries":     ifSigned(true, func(r *request) { r.fail(dns.RcodeNotAuth); r.secret = "" }),
		"not understood":          ifSigned(true, func(r *request) { r.fail(dns.RcodeFormatError); r.secret = "" }),
		"refused":                 ifSigned(true, func(r *request) { r.fail(dns.RcodeRefused) }),
		"ignored":                 ifSigned(true, func(r *request) { r.secret = "" }),
	} {
		synctest.Test(t, func(t *testing.T) {
			f := newFake(t, "")
			f.setHook(hook)
			c := f.client()
			_, err := c.Publish(t.Context(), dnssd.Service{Instance: "a", Type: dnssd.Type{Name: "x"}, Port: 1})
			require.NoError(t, err, name)
			time.Sleep(10 * time.Minute)
			assert.EqualValues(t, 1, c.Stats().Updates, name)

			published := f.dump()
			f.load("")
			time.Sleep(time.Minute)
			assert.Equal(t, published, f.dump(), name)
		})
	}
}
