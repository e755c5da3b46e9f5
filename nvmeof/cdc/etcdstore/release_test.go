//go:build interop && linux

package etcdstore_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"github.com/nvmfkit/nvmfkit/internal/interop/lab"
	"github.com/nvmfkit/nvmfkit/internal/interop/peer"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc"
	"github.com/nvmfkit/nvmfkit/nvmeof/cdc/etcdstore"
	"github.com/nvmfkit/nvmfkit/nvmeof/zoning"
)

// A term that ends in any other way than a clean stop releases the key too, and that must not
// let a member's old zones undo a change that was acknowledged.
func TestRelease(t *testing.T) {
	if !lab.Isolated(t) {
		return
	}
	peer.StartEtcd(t, lab.Self(t))
	zoned := func(group string) cdc.Config {
		return cdc.Config{Zones: &zoning.DB{Groups: []zoning.Group{{ID: zoning.GroupID{Name: group}}}}}
	}
	crash := func(r *rig) { r.put("meta/leader", `{"timeout":1}`) }
	failToStart := func(r *rig) {
		errAddress := errors.New("no address")
		m := r.member(etcdstore.Config{Acquire: func(context.Context) error { return errAddress }})
		require.ErrorIs(r, m.Run(r.Context(), zoned("file")), errAddress)
	}
	stepDown := func(r *rig) {
		ctx, cancel := context.WithCancel(r.Context())
		defer cancel()
		m := r.member(etcdstore.Config{Timeout: 2 * time.Second, Serve: func(term context.Context, _ *cdc.CDC) {
			r.intercept.Store(new(func(request any, _ func(context.Context) error) error {
				if _, read := request.(*etcdserverpb.RangeRequest); read { // No renewal is confirmed.
					return rpctypes.ErrGRPCTimeout
				}
				return nil
			}))
			<-term.Done()
			r.intercept.Store(nil)
			cancel()
		}})
		require.NoError(r, m.Run(ctx, cdc.Config{Zoning: true}))
	}
	for _, test := range []struct {
		name, want string
		events     []func(*rig)
	}{
		{"FailedStart", "file", []func(*rig){failToStart}},
		{"CrashAndFailedStart", "stored", []func(*rig){crash, failToStart}},
		{"CrashAndBackup", "stored", []func(*rig){crash, func(r *rig) { r.open().Close() }}},
		{"StepDown", "stored", []func(*rig){stepDown}},
	} {
		t.Run(test.name, func(t *testing.T) {
			r := newRig(t)
			_, stop := r.lead(etcdstore.Config{}, zoned("stored"))
			stop()
			for _, event := range test.events {
				event(r)
			}
			c, _ := r.lead(etcdstore.Config{}, zoned("file"))
			zones, err := c.Zones()
			require.NoError(t, err)
			require.Len(t, zones.Groups, 1)
			assert.Equal(t, test.want, zones.Groups[0].ID.Name)
		})
	}
}
