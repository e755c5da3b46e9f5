package nvmeoftest

import (
	"bytes"
	"context"
	"io"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
)

const (
	window = 1 << 20

	// Package net probes after 15 s, and 9 times more at that interval. Linux retransmits
	// for about 15 minutes; see tcp_retries2 in tcp(7).
	keepAliveTimeout  = 150 * time.Second
	retransmitTimeout = 15 * time.Minute
)

// A flow is a TCP connection.
type flow struct {
	fabric *Fabric
	link   string   // to which the dialer is bound, if any
	ends   [2]*conn // the dialer's is first
	cut    *timer   // runs while no packet gets through
}

// A conn is one end of a flow.
type conn struct {
	flow          *flow
	machine       *Machine
	peer          *conn
	local, remote netip.AddrPort

	unsent, unread  bytes.Buffer
	stalled         bool
	closed          bool
	eof             bool  // the peer has closed, and all that it sent has arrived
	err             error // why the connection has failed
	readBy, writeBy time.Time
	changed         wait.Signal
	writing         wait.Mutex // keeps each write in one piece
}

// reaches returns the machine at which the packets of c arrive, or nil.
func (c *conn) reaches(link string) *Machine {
	r, _ := c.machine.route(link, c.local.Addr(), c.remote.Addr()) // After an error it is nil.
	return r.to
}

// review follows a change to the network.
func (fl *flow) review() {
	near, far := fl.ends[0], fl.ends[1]
	switch {
	case fl.fabric.blocks(near.local.Addr(), far.local.Addr()):
		fl.reset()
	case near.reaches(fl.link) == far.machine:
		fl.cut.stop()
		fl.cut = nil
	case fl.cut == nil:
		fl.cut = fl.fabric.after(keepAliveTimeout, func() {
			for _, c := range fl.ends {
				if c.unsent.Len() == 0 {
					c.fail(syscall.ETIMEDOUT)
				}
			}
			fl.cut = fl.fabric.after(retransmitTimeout-keepAliveTimeout, func() {
				near.fail(syscall.ETIMEDOUT)
				far.fail(syscall.ETIMEDOUT)
			})
			fl.deliver()
		})
	}
	fl.deliver()
}

// deliver moves what can be moved, and forgets the flow when it is over.
func (fl *flow) deliver() {
	for i, c := range fl.ends {
		switch sending := c.unsent.Len() > 0; {
		case c.err != nil || c.stalled:
		case fl.cut != nil:
			if to := c.reaches([2]string{fl.link}[i]); sending && to != nil && to != c.peer.machine {
				c.fail(syscall.ECONNRESET)
			}
		case c.peer.err != nil && !c.eof, sending && (c.peer.err != nil || c.peer.closed):
			c.fail(syscall.ECONNRESET)
		case sending || c.closed && !c.peer.eof:
			_, _ = c.unsent.WriteTo(&c.peer.unread) // A buffer takes all.
			c.peer.eof = c.closed
			c.peer.changed.Notify()
		}
	}
	if fl.ends[0].over() && fl.ends[1].over() {
		fl.cut.stop()
		delete(fl.fabric.flows, fl)
	}
}

func (fl *flow) reset() {
	for _, c := range fl.ends {
		c.fail(syscall.ECONNRESET)
	}
	fl.deliver()
}

func (c *conn) over() bool { return c.err != nil || c.closed && c.unsent.Len() == 0 }

func (c *conn) fail(err error) {
	if c.err == nil {
		c.err = err
	}
	c.unsent.Reset()
	c.changed.Notify()
}

func (c *conn) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(c.local) }
func (c *conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }

func (c *conn) failure(op string, err error) error {
	return &net.OpError{Op: op, Net: "tcp", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: err}
}

func passed(deadline time.Time) bool { return !deadline.IsZero() && !time.Now().Before(deadline) }

func (c *conn) Read(b []byte) (int, error) {
	f := c.flow.fabric
	f.mu.Lock()
	defer f.mu.Unlock()
	for ; ; f.await(c.changed.Changed(), nil, c.readBy) {
		switch {
		case c.closed:
			return 0, c.failure("read", net.ErrClosed)
		case passed(c.readBy):
			return 0, c.failure("read", os.ErrDeadlineExceeded)
		case c.unread.Len() > 0 || len(b) == 0:
			if c.unread.Len()+c.peer.unsent.Len() >= window {
				c.peer.changed.Notify()
			}
			return c.unread.Read(b)
		case c.eof:
			return 0, io.EOF
		case c.err != nil:
			return 0, c.failure("read", os.NewSyscallError("read", c.err))
		}
	}
}

func (c *conn) Write(b []byte) (n int, _ error) {
	_ = c.writing.Lock(context.Background()) // What ends this write ends the one before it too.
	defer c.writing.Unlock()
	f := c.flow.fabric
	f.mu.Lock()
	defer f.mu.Unlock()
	for {
		switch room := window - c.unsent.Len() - c.peer.unread.Len(); {
		case c.closed:
			return n, c.failure("write", net.ErrClosed)
		case passed(c.writeBy):
			return n, c.failure("write", os.ErrDeadlineExceeded)
		case c.err != nil:
			return n, c.failure("write", os.NewSyscallError("write", c.err))
		case room > 0:
			part, _ := c.unsent.Write(b[n:min(len(b), n+room)])
			c.flow.deliver()
			if n += part; n == len(b) {
				return n, nil
			}
		default:
			f.await(c.changed.Changed(), nil, c.writeBy)
		}
	}
}

func (c *conn) Close() error {
	return c.update("close", func() {
		c.closed, c.unread = true, bytes.Buffer{}
		c.flow.deliver()
		c.peer.changed.Notify()
	})
}

func (c *conn) SetDeadline(t time.Time) error {
	return c.update("set", func() { c.readBy, c.writeBy = t, t })
}

func (c *conn) SetReadDeadline(t time.Time) error  { return c.update("set", func() { c.readBy = t }) }
func (c *conn) SetWriteDeadline(t time.Time) error { return c.update("set", func() { c.writeBy = t }) }

func (c *conn) update(op string, change func()) error {
	c.flow.fabric.mu.Lock()
	defer c.flow.fabric.mu.Unlock()
	if c.closed {
		return c.failure(op, net.ErrClosed)
	}
	change()
	c.changed.Notify()
	return nil
}
