package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/logs"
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

	// Proof says how the connection was authenticated. The controller has proved
	// itself if Mutual or TLS is set, and then only under [ClientConfig.NQN].
	Proof fabrics.Proof
}

// A Client is a connection to a discovery controller.
//
// A controller may refuse any of the optional [Steps], ignore it, or hang up on it. The
// client then goes on without that step, and [Client.Lacks] says so. If the controller
// closed the connection because of the step, the call connects again. It does not if the
// client has registered subsystems or used zoning, because a restarted controller may have
// lost those. A connection that is lost at any other time ends the client.
//
// Its methods are safe for concurrent use. Canceling one abandons that call
// and leaves the connection usable.
type Client struct {
	recordSlot
	cfg     ClientConfig
	addr    netip.AddrPort
	history *history
	changes changes

	ctx    context.Context // its cause is why the client ended
	cancel context.CancelCauseFunc
	wg     sync.WaitGroup

	mu      sync.Mutex // held to set current and pinned
	current atomic.Pointer[association]
	pinned  bool // it has sent a registration that it cannot repeat

	zoning wait.Mutex // held throughout a zoning operation

	// calls is held by any call that has optional steps. It guards the fields below.
	calls    wait.Mutex
	host     *Registration // to repeat on a new connection
	reported Steps
}

// Dial connects to the discovery controller at addr, enables it and identifies
// it. The context bounds only that; the connection lasts until it fails or
// [Client.Close] is called. Each optional step that the controller ignores adds
// [ClientConfig.Timeout] to the call.
//
// A controller that does not admit the host fails with [ErrDenied]. A wrong secret
// or key gives [fabrics.ErrAuthentication]. A missing one gives [fabrics.ErrNoSecret],
// and without Credentials [errors.ErrUnsupported] too. The error for a bad
// setting wraps [fabrics.ErrInvalid] and names the field; nothing is dialed then.
func Dial(ctx context.Context, addr netip.AddrPort, cfg ClientConfig) (*Client, error) {
	cfg, err := cfg.complete()
	if err != nil {
		return nil, err
	}
	cfg.Logger = cfg.Logger.With("controller", addr)
	c := &Client{cfg: cfg, addr: addr, history: cfg.Memory.at(addr)}
	c.recordSlot = logs.NewRecordSlot(c.readRecord)
	a, err := c.associate(ctx)
	if err != nil {
		return nil, fmt.Errorf("nvmetcp: connect to %v: %w", addr, err)
	}
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	c.adopt(a)
	c.report()
	return c, nil
}

// Controller returns what the controller said about itself.
func (c *Client) Controller() ControllerInfo {
	a := c.current.Load()
	info := a.info
	info.Proof = a.proof
	info.Persistent = a.request != nil && a.lacking()&StepEvents == 0
	return info
}

// Lacks returns the steps that the client does without because the controller has
// failed them, or is too old for them. It does not list what the controller says
// that it does not offer. A step is listed only once it has been needed.
func (c *Client) Lacks() Steps { return c.current.Load().lacking() | c.history.lacks()&^dialSteps }

// report logs a change in what the client does without.
func (c *Client) report() {
	if lacks := c.Lacks(); lacks != c.reported {
		c.reported = lacks
		c.cfg.Logger.Debug("discovery controller lacks steps", "without", lacks)
	}
}

// LocalAddr returns our end of the connection.
func (c *Client) LocalAddr() netip.AddrPort { return addrPort(c.current.Load().conn.LocalAddr()) }

// RemoteAddr returns the address that was dialed.
func (c *Client) RemoteAddr() netip.AddrPort { return c.addr }

// Register performs r, whatever its task, and returns once the controller has
// acknowledged it. More entries than the controller takes in one command, about
// a thousand at most, are sent in several; after an error some may have taken
// effect, and repeating the call is safe. An update is always one command.
//
// A controller that takes no registrations fails with [errors.ErrUnsupported]. So
// does one that ignores a host's registration of itself or hangs up on it, and the
// client remains usable.
func (c *Client) Register(ctx context.Context, r Registration) error {
	if r.Entity == "" {
		r.Entity = c.cfg.Host.NQN
	}
	if err := r.validate(c.LocalAddr().Addr()); err != nil {
		return err
	}
	if c.cfg.Role == fabrics.NoRole && r.Task == Register && len(r.Hosts) == 1 && r.Hosts[0].Host == c.cfg.Host {
		return c.registerHost(ctx, r)
	}
	a := c.pin()
	defer c.endWith(a)
	return a.register(ctx, r, c.cfg.Role)
}

// pin returns the connection, and keeps the client from replacing it.
func (c *Client) pin() *association {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pinned = true
	return c.current.Load()
}

// registerHost performs a host's registration of itself, which is optional.
func (c *Client) registerHost(ctx context.Context, r Registration) error {
	var refusal error
	err := c.call(ctx, StepRegister, func(ctx context.Context, a *association, without Steps) (Steps, error) {
		if without&StepRegister != 0 {
			if refusal == nil {
				refusal = errors.New("it failed before")
			}
			refusal = fmt.Errorf("%w: %w", c.unsupported("registration"), refusal)
			return 0, nil
		}
		refusal = a.register(ctx, r, c.cfg.Role)
		if refusal == nil {
			r.Hosts = []fabrics.HostEntry{r.Hosts[0].Clone()}
			c.host = &r
		}
		if !refused(refusal) {
			return StepRegister, refusal
		}
		// The caller may correct a refused registration and try again, so the refusal is
		// remembered only if the caller has given a Memory.
		if c.cfg.Memory != nil && !errors.Is(refusal, ErrNoResources) {
			e := weak
			if errors.Is(refusal, errors.ErrUnsupported) {
				e = conclusive
			}
			c.history.fail(StepRegister, e)
		}
		return 0, nil
	})
	if err != nil {
		return err
	}
	return refusal
}

func (a *association) register(ctx context.Context, r Registration, role fabrics.Role) error {
	sqe := nvme.NewSQE(nvme.OpDIM)
	sqe.SetCDW(10, uint32(r.Task))
	for _, data := range r.marshal(role, addrPort(a.conn.LocalAddr()).Addr(), min(a.maxTransfer, maxTransfer)) {
		if _, err := a.do(ctx, &command{name: "Discovery Information Management", sqe: sqe, out: data}); err != nil {
			return err
		}
	}
	return nil
}

func (c *Client) unsupported(what string) error {
	return fmt.Errorf("nvmetcp: %v has no %s: %w", c.addr, what, errors.ErrUnsupported)
}

// Done returns a channel that is closed when the connection has ended.
func (c *Client) Done() <-chan struct{} { return c.ctx.Done() }

// Err returns why the connection ended, which is [net.ErrClosed] if Close ended
// it, or nil if it has not.
func (c *Client) Err() error { return context.Cause(c.ctx) }

// Close ends the connection and waits for its goroutines. Calls in progress
// fail with [net.ErrClosed]. What was registered stays registered. Close may be
// called more than once, and returns nil.
func (c *Client) Close() error {
	c.mu.Lock()
	c.cancel(net.ErrClosed)
	c.mu.Unlock()
	c.current.Load().close()
	c.wg.Wait()
	return nil
}
