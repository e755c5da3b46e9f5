package target

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"syscall"

	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/offload"
)

var le = binary.LittleEndian

// Listen serves the subsystem and the discovery log at addr until the target is
// closed, and returns the entry that it adds to the log. It may be called for
// several addresses of the device. The usual port is [fabrics.IOPort], and 0
// picks a free one. A wildcard address is refused, because the log must tell
// hosts where to connect.
func (t *Target) Listen(addr netip.AddrPort) (fabrics.Entry, error) {
	t.adding.Lock()
	defer t.adding.Unlock()
	if t.ctx.Err() != nil {
		return fabrics.Entry{}, errClosed
	}
	if ip := addr.Addr().Unmap(); !ip.IsValid() || ip.IsUnspecified() || ip.IsMulticast() {
		return fabrics.Entry{}, errorf(syscall.EINVAL, "cannot listen at %v: give one address of the RDMA device", addr)
	}
	l, err := t.dev.Listen(addr)
	if err != nil {
		return fabrics.Entry{}, err
	}
	entry := fabrics.Entry{NQN: t.cfg.NQN, Transport: fabrics.RoCE, Addr: l.Addr(), AdminQueueSize: adminDepth}
	if t.dev.Info().IWARP {
		entry.Transport = fabrics.IWARP
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lastPort++
	entry.PortID = t.lastPort
	t.setEntries(append(t.entries, entry))
	t.serving.Go(func() { t.accept(l, entry) })
	return entry, nil
}

// setEntries changes the discovery log. It needs t.mu.
func (t *Target) setEntries(entries []fabrics.Entry) {
	t.entries = entries
	t.generation++
	for _, c := range t.discovery.controllers {
		if t.allowed(c.host.NQN) {
			c.raise()
		}
	}
}

func (t *Target) accept(l *offload.Listener, entry fabrics.Entry) {
	defer l.Close()
	for {
		req, err := l.Next(t.ctx)
		if err == nil {
			t.admit(req)
			continue
		}
		if t.ctx.Err() == nil {
			t.log.Error("listener failed", "addr", entry.Addr, "error", err)
			t.mu.Lock()
			defer t.mu.Unlock()
			t.setEntries(slices.DeleteFunc(t.entries, entry.Equal))
			t.listenErrs = append(t.listenErrs, errorf(err, "no longer listening"))
			t.changed.Notify()
		}
		return
	}
}
