package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// An rdmaController is read through a discovery connection of the kernel.
type rdmaController struct {
	source     *source
	connParams connParams
	conn       kernelController
	ours       bool       // we made the connection, so we end it
	admin      adminQueue // nil between polls, if the connection is not kept
	peer       peer
	reader     nvme.LogReader // without its Get
}

func (s *source) dialKernel(ctx context.Context, params connParams) (controller, error) {
	if cfg := s.view.cfg; cfg.TLSKeys != nil && !cfg.TLSOptional {
		return nil, fmt.Errorf("%w: Config.TLSKeys demands TLS, which RDMA lacks", fabrics.ErrNoSecret)
	}
	c := &rdmaController{source: s, connParams: params}
	return c, c.connect(ctx)
}

// connect tries the addresses in turn, because the kernel connects one at a time anyway. It
// adopts a connection that exists, such as one from before a crash.
func (c *rdmaController) connect(ctx context.Context) error {
	v, params := c.source.view, c.connParams
	existing, err := v.kernel.controllers()
	if err != nil {
		return err
	}
	for _, k := range existing {
		if k.discovery && k.belongsTo(v.cfg.Host) && k.live() && params.leadsTo(k.path.endpoint) {
			if local := v.links.localFor(params, k.path.addr.Addr()); !local.IsValid() || k.local == local {
				return c.open(k, false)
			}
		}
	}
	failure := errors.New("no address answered")
	for _, addr := range params.addrs {
		k, err := v.connectKernel(ctx, params, endpointOf(params.transport, addr))
		if err == nil {
			return c.open(k, true)
		}
		if failure = fmt.Errorf("%w; %v: %w", failure, addr, err); ctx.Err() != nil {
			break
		}
	}
	return failure
}

// connectKernel always asks for the well-known name. An advertised one could be
// that of an NVM subsystem, whose block devices would then bypass the policy.
func (v *View) connectKernel(ctx context.Context, from connParams, at endpoint) (kernelController, error) {
	to := place{fabrics.DiscoveryNQN, at}
	keys, err := Options{Credentials: v.cfg.Credentials}.withKeys(ctx, v.cfg.Host, to)
	if err != nil {
		return kernelController{}, err
	}
	l := optionsFor(v.cfg.Host, to)
	if local := v.links.localFor(from, at.addr.Addr()); local.IsValid() {
		l.text("host_traddr", local.String())
	}
	l.seconds("keep_alive_tmo", 30*time.Second)
	l.flag("ctrl_loss_tmo=0", true) // The view does its own retrying.
	l.secret("dhchap_secret", keys.HostSecret)
	l.secret("dhchap_ctrl_secret", keys.ControllerSecret)
	options, err := l.finish()
	if err != nil {
		return kernelController{}, err
	}
	return wait.Abandonable(ctx, closeGrace, func() (kernelController, error) {
		name, err := v.kernel.connect(at.transport, options)
		if err != nil {
			return kernelController{}, err
		}
		return confirm(v.kernel, name, to)
	}, v.disconnectKernel)
}

func (v *View) disconnectKernel(k kernelController) {
	if err := v.kernel.disconnect(k); err != nil {
		v.cfg.Logger.Warn("discovery connection left behind", "controller", k.name, "err", err)
	}
}

func (c *rdmaController) open(k kernelController, ours bool) (err error) {
	c.conn, c.ours = k, ours
	var data [nvme.IdentifySize]byte
	if c.admin, err = c.source.view.kernel.open(k.name); err == nil {
		err = c.admin.read(nvme.Identify(nvme.CNSController, 0), data[:])
	}
	if err != nil {
		c.close()
		return err
	}
	id := nvme.ParseController(&data)
	nqn, _ := fabrics.ParseNQN(string(id.NQN))
	c.peer = peer{
		addr:       k.path.addr,
		nqn:        cmp.Or(nqn, fabrics.DiscoveryNQN),
		role:       id.Role,
		persistent: id.OAES&nvme.MaskDiscovery != 0,
	}
	c.reader = nvme.LogReader{Max: maxLogSize, Whole: id.MaxTransfer(freeReadBytes), PreferWhole: id.LPA&nvme.LPAExtendedData == 0}
	return nil
}

func (c *rdmaController) read(ctx context.Context, p *peer) ([]fabrics.Entry, error) {
	if c.admin == nil {
		if err := c.connect(ctx); err != nil {
			return nil, err
		}
	}
	// An event on our connection would have udev connect all that the log lists.
	if c.ours && c.source.view.kernel.autoconnectRules() != "" {
		c.peer.persistent = false
		c.peer.lacks |= nvmetcp.StepEvents
		defer c.close()
	}
	reader := c.reader
	reader.Get = func(cmd nvme.GetLog, buf []byte) error {
		c.source.view.readBudget.add(c.source, len(buf))
		if err := context.Cause(ctx); err != nil {
			return err
		}
		return c.admin.read(cmd.SQE(), buf)
	}
	b, err := reader.Read(nvme.LogDiscovery, 0)
	if err != nil && !reader.PreferWhole { // The controller may mishandle offsets.
		reader.PreferWhole = true
		b, err = reader.Read(nvme.LogDiscovery, 0)
		c.reader.PreferWhole = err == nil
		if err == nil {
			c.peer.lacks |= nvmetcp.StepOffsets
		}
	}
	if errors.Is(err, nvme.ErrLogTooLarge) {
		err = fmt.Errorf("%w: %w", nvmetcp.ErrNoResources, err)
	}
	if err != nil {
		return nil, err
	}
	log, err := nvme.ParseLog(b)
	c.source.view.noteSkipped(c.peer.addr, log.Skipped)
	*p = c.peer
	return log.Entries, err
}

// wait polls even a persistent controller: the kernel's events do not reach
// every container.
func (c *rdmaController) wait(ctx context.Context) error {
	if c.admin == nil {
		return wait.Sleep(ctx, c.source.view.cfg.PollInterval)
	}
	return c.admin.wait(ctx, c.source.view.cfg.PollInterval)
}

func (c *rdmaController) close() {
	if c.admin != nil {
		c.admin.close()
	}
	if c.ours {
		c.source.view.disconnectKernel(c.conn)
	}
	c.admin, c.ours = nil, false
}
