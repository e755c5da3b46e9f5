package offload

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"syscall"

	"github.com/nvmfkit/nvmfkit/offload/internal/verbs"
)

// A Listener receives connection requests from the RDMA connection manager.
type Listener struct {
	dev   *Device
	hw    verbs.Listener
	close func() error
}

// Listen listens at addr, which is an address of the device or unspecified.
// Port 0 picks a free port. Requests that arrive through another device are
// rejected.
func (d *Device) Listen(addr netip.AddrPort) (*Listener, error) {
	if err := d.enter(); err != nil {
		return nil, err
	}
	defer d.leave()
	if !addr.IsValid() {
		return nil, errorf(syscall.EINVAL, "no address to listen at")
	}
	hw, err := d.hw.Listen(netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port()))
	if err != nil {
		return nil, errorf(err, "listen at %v on %q", addr, d.info.Name)
	}
	l := &Listener{dev: d, hw: hw}
	l.close = sync.OnceValue(func() error {
		defer forget(d, d.listeners, l)
		return hw.Close()
	})
	track(d, d.listeners, l)
	return l, nil
}

// Addr returns the address that l listens at.
func (l *Listener) Addr() netip.AddrPort { return l.hw.Addr() }

// Next waits for a request, which the caller must accept or reject. At most
// 128 requests wait for Next; more are refused.
func (l *Listener) Next(ctx context.Context) (*ConnRequest, error) {
	hw, err := l.hw.Next(ctx)
	if err != nil {
		return nil, errorf(err, "wait for a connection at %v", l.Addr())
	}
	d := l.dev
	if err := d.enter(); err != nil {
		_ = hw.Reject(nil) // the device does so too as it closes
		return nil, err
	}
	defer d.leave()
	r := &ConnRequest{RemoteAddr: hw.RemoteAddr(), PrivateData: hw.PrivateData(), dev: d, hw: hw}
	track(d, d.requests, r)
	return r, nil
}

// Close stops listening. It does not affect queue pairs, nor the requests that
// Next has returned.
func (l *Listener) Close() error { return l.close() }

// A ConnRequest is a host's request for a queue pair.
type ConnRequest struct {
	RemoteAddr netip.AddrPort
	// PrivateData is what the host sent. The transport may pad it with zeros.
	PrivateData []byte

	dev *Device
	mu  sync.Mutex
	hw  verbs.Request // nil once answered
}

// QPConfig describes a [QP].
type QPConfig struct {
	// SRQ is the subsystem whose I/O the queue pair carries. It is nil for an
	// admin or discovery queue, which cannot be offloaded and takes capsules
	// with up to 8 KiB of data. A device has room for 1,024 of those.
	SRQ *SRQ
	// QueueID goes into every response.
	QueueID uint16
	// Depth is the number of entries in the host's submission queue (HSQSIZE
	// plus 1), at most 1,024. The default is 128. The head that responses
	// report wraps there, and a host that has four times as many commands
	// outstanding loses the connection.
	Depth int
	// PrivateData goes to the host: at most 148 bytes.
	PrivateData []byte
}

const (
	maxDepth       = 1024
	maxPrivateData = 148 // what an InfiniBand reject has room for
)

// Accept makes a queue pair, with offload disabled, and completes the
// connection. The error is [syscall.ENOMEM] if the SRQ has no room for it.
// After any error the caller should still call Reject.
func (r *ConnRequest) Accept(cfg QPConfig) (*QP, error) {
	d := r.dev
	if err := d.enter(); err != nil {
		return nil, err
	}
	defer d.leave()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.hw == nil {
		return nil, errAnswered()
	}
	cfg.Depth = cmp.Or(cfg.Depth, 128)
	err := checkLimits(
		limit{"Depth", cfg.Depth, 1, maxDepth, 1},
		limit{"the length of PrivateData", len(cfg.PrivateData), 0, maxPrivateData, 1},
	)
	if err != nil {
		return nil, err
	}
	s := cfg.SRQ
	if s == nil {
		if s, err = d.plainSRQ(); err != nil {
			return nil, err
		}
	} else if s.dev != d {
		return nil, errorf(syscall.EINVAL, "the SRQ belongs to another device")
	}
	qp, err := s.newQP(r.hw, cfg)
	if err != nil {
		return nil, err
	}
	err = r.take().Accept()
	qp.accepted = err == nil
	close(qp.made)
	if err != nil {
		return nil, errors.Join(errorf(err, "accept %v", r.RemoteAddr), qp.Close())
	}
	return qp, nil
}

// Reject refuses the connection and sends the host up to 148 bytes of private
// data. If the request has been answered, the error is [net.ErrClosed].
func (r *ConnRequest) Reject(private []byte) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.hw == nil {
		return errAnswered()
	}
	if err := checkLimits(limit{"the length of the private data", len(private), 0, maxPrivateData, 1}); err != nil {
		return err
	}
	if err := r.take().Reject(private); err != nil {
		return errorf(err, "reject %v", r.RemoteAddr)
	}
	return nil
}

func (r *ConnRequest) take() verbs.Request {
	hw := r.hw
	r.hw = nil
	forget(r.dev, r.dev.requests, r)
	return hw
}

func errAnswered() error { return errorf(net.ErrClosed, "the request has been answered") }
