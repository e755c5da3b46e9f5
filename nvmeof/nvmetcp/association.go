package nvmetcp

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/inband"
	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
)

// An association is one connection of a Client, and what was learned on it.
type association struct {
	*queue
	lacks    atomic.Uint32 // the optional steps of Dial that this connection does without
	lastRead lastRead      // guarded by Client.calls
	auth     inband.Client // likewise

	// Fixed once associate has returned.
	info        ControllerInfo
	proof       fabrics.Proof
	id          nvme.Controller
	keepAlive   time.Duration        // as given in Connect
	maxTransfer int                  // by MDTS
	logs        map[nvme.LogID]uint8 // the supported logs and their LSP bits
	heartbeat   *command             // the first Keep Alive
	request     *command             // the first Asynchronous Event Request
}

func (a *association) lacking() Steps { return Steps(a.lacks.Load()) }

func (a *association) close() {
	a.fail(net.ErrClosed)
	a.wg.Wait()
}

// associate connects, with as many of the optional steps as the controller takes.
func (c *Client) associate(ctx context.Context) (*association, error) {
	var a *association
	err := c.history.try(ctx, dialSteps, func(without Steps) (used Steps, err error) {
		if a != nil && a.ctx.Err() != nil {
			a.wg.Wait()
			a = nil
		}
		if a == nil {
			if a, used, err = c.open(ctx, without); err != nil {
				return used, err
			}
		}
		return a.negotiate(ctx, without)
	})
	if err != nil && a != nil {
		a.close()
	}
	return a, err
}

// open performs the steps that every controller supports. If it fails, it also returns the
// optional step that may be the cause.
func (c *Client) open(ctx context.Context, without Steps) (_ *association, suspect Steps, err error) {
	var maxData int
	s, err := c.cfg.open(ctx, c.addr, func(s *stream) (err error) {
		maxData, err = s.initiate(c.cfg.framing(), 0)
		return err
	})
	if err != nil {
		return nil, 0, err
	}
	a := &association{queue: newQueue(s, maxData, c.cfg.Logger)}
	if without&StepKeepAlive == 0 {
		a.keepAlive = c.cfg.KeepAlive
	} else if c.cfg.KeepAlive > 0 {
		a.lacks.Store(uint32(StepKeepAlive))
	}
	if suspect, err = a.connect(ctx, &c.cfg, c.addr); err == nil {
		err = a.enable(ctx)
	}
	if err == nil {
		err = a.identify(ctx, c.cfg.NQN)
	}
	if err != nil {
		a.close()
		return nil, suspect, err
	}
	return a, 0, nil
}

// connect performs Connect. A controller without persistent connections refuses a
// Keep Alive Timeout (§3.1.3.3), and not always with the status that it should.
func (a *association) connect(ctx context.Context, cfg *ClientConfig, addr netip.AddrPort) (suspect Steps, err error) {
	result, err := a.do(ctx, &command{
		name: "Connect",
		sqe:  nvme.Connect{SQSize: nvme.MinAdminQueue - 1, Discovery: cfg.Role != fabrics.NoRole, KeepAlive: a.keepAlive}.SQE(),
		out:  nvme.ConnectData{Host: cfg.Host, Subsystem: cfg.NQN, ControllerID: nvme.DynamicController}.Marshal(),
	})
	switch {
	case errors.Is(err, nvme.StatusConnectParameters) && nvme.ConnectField(result) == nvme.ConnectFieldSubsystem:
		return 0, fmt.Errorf("no subsystem %q: %w", string(cfg.NQN), err)
	case err != nil:
		return StepKeepAlive.when(a.keepAlive > 0), err
	}
	a.info.ID = uint16(result)
	return 0, a.authenticate(ctx, cfg, addr, result)
}

func getProperty(p nvme.Property) *command {
	return &command{name: "Property Get", sqe: nvme.PropertyGet(p)}
}

// enable starts the controller and waits until it is ready (§3.5.2).
func (a *association) enable(ctx context.Context) error {
	capabilities, err := a.do(ctx, getProperty(nvme.PropCAP))
	if err != nil {
		return err
	}
	set := nvme.PropertySet(nvme.PropCC, uint64(nvme.CCEnable|nvme.CCEntrySizes))
	if _, err := a.do(ctx, &command{name: "Property Set", sqe: set}); err != nil {
		return err
	}
	limit := max(nvme.CAP(capabilities).Timeout(), time.Second)
	for start := time.Now(); time.Since(start) < limit; {
		switch status, err := a.do(ctx, getProperty(nvme.PropCSTS)); {
		case err != nil:
			return err
		case nvme.CSTS(status).Fatal():
			return errors.New("the controller reports a fatal error")
		case nvme.CSTS(status).Ready():
			return nil
		}
		if err := wait.Sleep(ctx, 10*time.Millisecond); err != nil {
			return err
		}
	}
	return fmt.Errorf("the controller was not ready within %v", limit)
}

func (a *association) identify(ctx context.Context, asked fabrics.NQN) error {
	var data [nvme.IdentifySize]byte
	if _, err := a.do(ctx, &command{name: "Identify", sqe: nvme.Identify(nvme.CNSController, 0), in: data[:]}); err != nil {
		return err
	}
	id := nvme.ParseController(&data)
	if id.Type != 0 && id.Type != nvme.ControllerDiscovery {
		return fmt.Errorf("subsystem %q is not a discovery subsystem", string(asked))
	}
	nqn, err := fabrics.ParseNQN(string(id.NQN))
	if err != nil {
		nqn = asked
	}
	if id.Role > fabrics.CDC {
		id.Role = fabrics.NoRole
	}
	a.id, a.maxTransfer = id, id.MaxTransfer(math.MaxInt32)
	a.info = ControllerInfo{NQN: nqn, Role: id.Role, ID: a.info.ID, Model: id.Model, Serial: id.Serial, Firmware: id.Firmware}
	return nil
}

// negotiate performs the remaining optional steps. It returns those that worked, or the one
// that failed.
func (a *association) negotiate(ctx context.Context, without Steps) (Steps, error) {
	stop := context.AfterFunc(ctx, func() { a.fail(context.Cause(ctx)) })
	used, err := a.takeSteps(ctx, without)
	if !stop() {
		return 0, context.Cause(ctx)
	}
	return used, err
}

func (a *association) takeSteps(ctx context.Context, without Steps) (used Steps, err error) {
	// Log 00h came with NVMe 2.0, and TP8010 with DCTYPE. Some older controllers
	// hang up on a log that they do not know.
	const version20 = 2 << 16
	if a.id.Version != 0 && a.id.Version < version20 && a.id.Role == fabrics.NoRole {
		without |= StepSupportedLogs
	}
	if without&StepSupportedLogs == 0 && a.logs == nil {
		if err := a.listLogs(ctx); err != nil {
			return StepSupportedLogs, err
		}
	}
	wanted := StepSupportedLogs
	if a.keepAlive > 0 {
		if a.heartbeat == nil {
			if a.heartbeat, err = a.probe(ctx, keepAliveCommand()); err != nil {
				return StepKeepAlive, err
			}
		}
		// OAES has no bit for the host log, so log 00h decides (Figures 312 and 391).
		_, hostLog := a.logs[nvme.LogHostDiscovery]
		events := (StepEvents | StepHostEvents.when(hostLog)).when(a.id.OAES&nvme.MaskDiscovery != 0)
		if without&StepEvents != 0 {
			without |= StepHostEvents
		} else if events != 0 {
			if failed, err := a.enableEvents(ctx, events&^without); err != nil {
				return failed, err
			}
		}
		wanted |= events
	}
	a.lacks.Or(uint32(wanted & without))
	return wanted &^ without, nil
}

// listLogs learns which logs and options the controller has.
func (a *association) listLogs(ctx context.Context) error {
	var supported nvme.SupportedLogs
	if err := a.getLog(ctx, nvme.GetLog{ID: nvme.LogSupported, Len: uint64(len(supported))}, supported[:]); err != nil {
		return err
	}
	a.logs = make(map[nvme.LogID]uint8)
	for _, n := range notices {
		if lsp, ok := supported.Lookup(n.event.Log()); ok {
			a.logs[n.event.Log()] = lsp
		}
	}
	a.logs[logRecord], _ = supported.Lookup(logRecord)
	return nil
}
