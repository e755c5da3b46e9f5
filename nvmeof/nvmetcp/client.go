package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// A ControllerInfo is what a discovery controller says about itself. Its text is
// safe to print.
type ControllerInfo struct {
	// NQN is the subsystem's unique name if it has one, even if the well-known
	// one was asked for.
	NQN  fabrics.NQN
	Role fabrics.Role
	ID   uint16 // of this connection's controller within the subsystem

	Model, Serial, Firmware string

	// Persistent says that the connection is kept alive and that
	// [Client.Watch] works. Otherwise changes can only be found by polling.
	Persistent bool
}

// A Client is a connection to a discovery controller. It does not reconnect.
//
// Its methods are safe for concurrent use. Canceling one abandons that call
// and leaves the connection usable.
type Client struct {
	cfg   ClientConfig
	addr  netip.AddrPort
	queue *queue

	// Fixed once Dial has returned.
	controller  ControllerInfo
	maxTransfer int
	logs        map[nvme.LogID]uint8 // the supported logs and their LSP bits

	changes changes
}

// Dial connects to the discovery controller at addr, enables it and identifies
// it. The context bounds only that; the connection lasts until it fails or
// [Client.Close] is called.
//
// A controller that does not admit the host fails with [ErrDenied], and one
// that demands authentication with [errors.ErrUnsupported]. The error for a bad
// setting wraps [fabrics.ErrInvalid] and names the field; nothing is dialed then.
func Dial(ctx context.Context, addr netip.AddrPort, cfg ClientConfig) (*Client, error) {
	cfg, err := cfg.complete()
	if err != nil {
		return nil, err
	}
	c, err := dial(ctx, addr, cfg)
	if cfg.KeepAlive > 0 && errors.Is(err, errMaybeNotPersistent) {
		cfg.KeepAlive = 0
		c, err = dial(ctx, addr, cfg)
	}
	if err != nil {
		return nil, fmt.Errorf("nvmetcp: connect to %v: %w", addr, err)
	}
	return c, nil
}

// errMaybeNotPersistent marks the refusal that a controller without persistent
// connections gives to a keep alive timeout (§3.1.3.3).
var errMaybeNotPersistent = errors.New("the parameters were refused")

func dial(ctx context.Context, addr netip.AddrPort, cfg ClientConfig) (*Client, error) {
	var maxData int
	s, err := cfg.open(ctx, addr, func(s *stream) (err error) {
		maxData, err = s.initiate(cfg.framing(), 0)
		return err
	})
	if err != nil {
		return nil, err
	}
	c := &Client{cfg: cfg, addr: addr, queue: newQueue(s, maxData, cfg.Logger.With("controller", addr))}
	for _, step := range []func(context.Context) error{c.connect, c.enable, c.identify, c.listLogs, c.persist} {
		if err := step(ctx); err != nil {
			c.Close()
			return nil, err
		}
	}
	return c, nil
}

func (c *Client) connect(ctx context.Context) error {
	result, err := c.queue.do(ctx, &command{
		name: "Connect",
		sqe: nvme.Connect{
			SQSize: nvme.MinAdminQueue - 1, Discovery: c.cfg.Role != fabrics.NoRole, KeepAlive: c.cfg.KeepAlive,
		}.SQE(),
		out: nvme.ConnectData{Host: c.cfg.Host, Subsystem: c.cfg.NQN, ControllerID: nvme.DynamicController}.Marshal(),
	})
	switch refused := errors.Is(err, nvme.StatusConnectParameters); {
	case refused && nvme.ConnectField(result) == nvme.ConnectFieldSubsystem:
		return fmt.Errorf("no subsystem %q: %w", string(c.cfg.NQN), err)
	case refused:
		return fmt.Errorf("%w: %w", errMaybeNotPersistent, err)
	case err == nil && result&nvme.ConnectNeedsAuth != 0:
		return fmt.Errorf("the controller demands in-band authentication: %w", errors.ErrUnsupported)
	}
	c.controller.ID = uint16(result)
	return err
}

// enable starts the controller and waits until it is ready (§3.5.2).
func (c *Client) enable(ctx context.Context) error {
	get := func(p nvme.Property) (uint64, error) {
		return c.queue.do(ctx, &command{name: "Property Get", sqe: nvme.PropertyGet(p)})
	}
	capabilities, err := get(nvme.PropCAP)
	if err != nil {
		return err
	}
	set := nvme.PropertySet(nvme.PropCC, uint64(nvme.CCEnable|nvme.CCEntrySizes))
	if _, err := c.queue.do(ctx, &command{name: "Property Set", sqe: set}); err != nil {
		return err
	}
	limit := max(nvme.CAP(capabilities).Timeout(), time.Second)
	for start := time.Now(); time.Since(start) < limit; {
		switch status, err := get(nvme.PropCSTS); {
		case err != nil:
			return err
		case nvme.CSTS(status).Fatal():
			return errors.New("the controller reports a fatal error")
		case nvme.CSTS(status).Ready():
			return nil
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(10 * time.Millisecond):
		}
	}
	return fmt.Errorf("the controller was not ready within %v", limit)
}

func (c *Client) identify(ctx context.Context) error {
	var data [nvme.IdentifySize]byte
	cmd := &command{name: "Identify", sqe: nvme.Identify(nvme.CNSController, 0), in: data[:]}
	if _, err := c.queue.do(ctx, cmd); err != nil {
		return err
	}
	id := nvme.ParseController(&data)
	if id.Type != 0 && id.Type != nvme.ControllerDiscovery {
		return fmt.Errorf("subsystem %q is not a discovery subsystem", string(c.cfg.NQN))
	}
	nqn, err := fabrics.ParseNQN(string(id.NQN))
	if err != nil {
		nqn = c.cfg.NQN
	}
	if id.Role > fabrics.CDC {
		id.Role = fabrics.NoRole
	}
	c.controller = ControllerInfo{
		NQN: nqn, Role: id.Role, ID: c.controller.ID,
		Model: id.Model, Serial: id.Serial, Firmware: id.Firmware,
	}
	c.changes.supported = id.OAES & (nvme.MaskDiscovery | nvme.MaskHostDiscovery)
	c.maxTransfer = maxTransfer
	if id.MDTS != 0 && id.MDTS < mdts {
		c.maxTransfer = 4096 << id.MDTS // no page is smaller
	}
	return nil
}

// Controller returns what the controller said about itself.
func (c *Client) Controller() ControllerInfo { return c.controller }

// LocalAddr returns our end of the connection.
func (c *Client) LocalAddr() netip.AddrPort { return addrPort(c.queue.conn.LocalAddr()) }

// RemoteAddr returns the address that was dialed.
func (c *Client) RemoteAddr() netip.AddrPort { return c.addr }

// Register performs r, whatever its task, and returns once the controller has
// acknowledged it. More entries than the controller takes in one command, about
// a thousand at most, are sent in several; after an error some may have taken
// effect, and repeating the call is safe. An update is always one command.
//
// A controller that takes no registrations fails with [errors.ErrUnsupported].
func (c *Client) Register(ctx context.Context, r Registration) error {
	if r.Entity == "" {
		r.Entity = c.cfg.Host.NQN
	}
	local := c.LocalAddr().Addr()
	if err := r.validate(local); err != nil {
		return err
	}
	sqe := nvme.NewSQE(nvme.OpDIM)
	sqe.SetCDW(10, uint32(r.Task))
	for _, data := range r.marshal(c.cfg.Role, local, c.maxTransfer) {
		if _, err := c.queue.do(ctx, &command{name: "Discovery Information Management", sqe: sqe, out: data}); err != nil {
			return err
		}
	}
	return nil
}

// Done returns a channel that is closed when the connection has ended.
func (c *Client) Done() <-chan struct{} { return c.queue.ctx.Done() }

// Err returns why the connection ended, which is [net.ErrClosed] if Close ended
// it, or nil if it has not.
func (c *Client) Err() error { return context.Cause(c.queue.ctx) }

// Close ends the connection and waits for its goroutines. Calls in progress
// fail with [net.ErrClosed]. What was registered stays registered. Close may be
// called more than once, and returns nil.
func (c *Client) Close() error {
	c.queue.fail(net.ErrClosed)
	c.queue.wg.Wait()
	return nil
}
