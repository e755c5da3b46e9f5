package nvmetcp

import (
	"context"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
)

// lastRead is the first command of the last good read of the discovery log, and the
// header that it gave. It is zero before the first.
type lastRead struct {
	cmd    nvme.GetLog
	header nvme.LogHeader
}

// PollLog reports whether the controller shows another discovery log than
// [Client.ReadLog] last read on this connection. It reads the header alone, so it
// misses a change at a controller that keeps a connection's first log; ReadLog does not.
func (c *Client) PollLog(ctx context.Context) (changed bool, err error) {
	err = c.call(ctx, 0, func(ctx context.Context, a *association, _ Steps) (_ Steps, err error) {
		changed, err = a.logChanged(ctx)
		return 0, err
	})
	return changed, err
}

func (a *association) logChanged(ctx context.Context) (bool, error) {
	if a.lastRead == (lastRead{}) {
		return true, nil
	}
	buf := make([]byte, nvme.LogHeaderSize)
	if err := a.getLog(ctx, a.lastRead.cmd, buf); err != nil {
		return false, err
	}
	header, err := nvme.ParseLogHeader(buf)
	return err == nil && header != a.lastRead.header, err
}

// mayBeStale reports whether a read on a might give a log that the controller has
// kept from an earlier one, as Ceph's gateway does.
func (c *Client) mayBeStale(ctx context.Context, a *association) bool {
	if a.logs != nil && (c.cfg.KeepAlive == 0 || c.Controller().Persistent) {
		return false
	}
	changed, err := a.logChanged(ctx)
	return err == nil && !changed
}
