package ddc_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/ddc"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

func TestCommandThatOutlivesItsConnectionIsUndone(t *testing.T) {
	for _, test := range []struct {
		late               nvmetcp.Task
		exports, meanwhile []ddc.Export
		want               string
	}{
		{nvmetcp.Deregister, volumes("v"), nil, "v"},
		{nvmetcp.Register, masked("v"), volumes("v"), ""},
	} {
		simulate(t, nvmeof.Push, func(f *fabric) {
			f.serveStrict(&strictCDC{nqn: prefix + "cdc", hidden: true, before: func(_ nvmetcp.Peer, r nvmetcp.Registration) {
				if r.Task == test.late {
					time.Sleep(5 * time.Second)
				}
			}}, cdcA)
			f.advertiseCDC("a=" + cdcA)
			d := f.start(ddc.Config{Exports: test.exports})
			pass(time.Minute)
			require.NoError(f, d.SetExports(test.meanwhile))
			pass(time.Second)
			require.NoError(f, d.SetExports(test.exports))
			f.net.SetBlocked(cdcA, true)
			f.net.SetBlocked(cdcA, false)
			pass(time.Minute)
			assert.Equal(f, test.want, f.log(cdcA), test.late)
			assert.Equal(f, "cdc@a registered", states(d), test.late)
		})
	}
}

func TestDeregisterThatActsAfterRegisterIsUndone(t *testing.T) {
	bothWays(t, func(f *fabric) {
		f.startCDC(cdc.Config{AllowRegister: func(_ context.Context, _ nvmetcp.Peer, r nvmetcp.Registration) error {
			if r.Task == nvmetcp.Deregister {
				time.Sleep(5 * time.Second)
			}
			return nil
		}}, "a="+cdcA)
		d := f.start(ddc.Config{Exports: volumes("v")})
		pass(time.Minute)
		ctx, cancel := context.WithTimeout(f.Context(), time.Second)
		defer cancel()
		require.ErrorIs(f, d.Deregister(ctx), context.DeadlineExceeded)
		require.NoError(f, d.Register())
		pass(time.Minute)
		assert.Equal(f, "v", f.log(cdcA))
		assert.Equal(f, "cdc@a registered", states(d))
	})
}
