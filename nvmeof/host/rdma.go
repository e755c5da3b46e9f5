package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/nvme"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

// An rdmaController is read through a discovery connection of the kernel.
type rdmaController struct {
	source *source
	conn   kernelController
	ours   bool // we made the connection, so we end it
	admin  adminQueue
	peer   peer
	reader nvme.LogReader // without its Get
}

// dialKernel tries the addresses in turn, as the kernel would make us anyway.
// It adopts a connection that exists, such as one from before a crash.
func (s *source) dialKernel(ctx context.Context, l lead) (controller, error) {
	v := s.view
	if v.cfg.TLSKeys != nil && !v.cfg.TLSOptional {
		return nil, fmt.Errorf("%w: Config.TLSKeys demands TLS, which RDMA lacks", fabrics.ErrNoSecret)
	}
	existing, err := v.kernel.controllers()
	if err != nil {
		return nil, err
	}
	for _, k := range existing {
		if k.discovery && k.belongsTo(v.cfg.Host) && k.live() && l.leadsTo(k.path.endpoint) {
			if local, pinned := v.links.Pin(l.link, k.path.addr.Addr()); !pinned || k.local == local {
				return s.attach(k, false)
			}
		}
	}
	failure := errors.New("no address answered")
	for _, addr := range l.addrs {
		k, err := v.connectKernel(ctx, l.link, endpointOf(l.transport, addr))
		if err == nil {
			return s.attach(k, true)
		}
		if failure = fmt.Errorf("%w; %v: %w", failure, addr, err); ctx.Err() != nil {
			break
		}
	}
	return nil, failure
}

// connectKernel always asks for the well-known name. An advertised one could be
// that of an NVM subsystem, whose block devices would then bypass the policy.
func (v *View) connectKernel(ctx context.Context, link string, at endpoint) (kernelController, error) {
	to := place{fabrics.DiscoveryNQN, at}
	l := optionsFor(v.cfg.Host, to)
	if local, pinned := v.links.Pin(link, at.addr.Addr()); pinned {
		l.text("host_traddr", local.String())
	}
	if v.cfg.Credentials != nil {
		c, err := v.cfg.Credentials(ctx, fabrics.Association{Host: v.cfg.Host.NQN, Subsystem: fabrics.DiscoveryNQN, Remote: at.addr})
		if err = cmp.Or(err, c.Validate()); err != nil {
			return kernelController{}, fmt.Errorf("look up the secrets: %w", err)
		}
		l.secret("dhchap_secret", Secret(c.Host.Reveal()))
		l.secret("dhchap_ctrl_secret", Secret(c.Controller.Reveal()))
	}
	l.seconds("keep_alive_tmo", 30*time.Second)
	l.flag("ctrl_loss_tmo=0", true) // Retrying is ours to do.
	options, err := l.finish()
	if err != nil {
		return kernelController{}, err
	}
	return abandonable(ctx, closeGrace, func() (kernelController, error) {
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

func (s *source) attach(k kernelController, ours bool) (_ controller, err error) {
	c := &rdmaController{source: s, conn: k, ours: ours}
	var data [nvme.IdentifySize]byte
	if c.admin, err = s.view.kernel.open(k.name); err == nil {
		err = c.admin.read(nvme.Identify(nvme.CNSController, 0), data[:])
	}
	if err != nil {
		c.close()
		return nil, err
	}
	id := nvme.ParseController(&data)
	nqn, _ := fabrics.ParseNQN(string(id.NQN))
	c.peer = peer{
		addr:       k.path.addr,
		nqn:        cmp.Or(nqn, fabrics.DiscoveryNQN),
		role:       id.Role,
		persistent: id.OAES&nvme.MaskDiscovery != 0,
	}
	c.reader = nvme.LogReader{Max: maxLogSize, Whole: id.MaxTransfer(freeIntake), PreferWhole: id.LPA&nvme.LPAExtendedData == 0}
	return c, nil
}

func (c *rdmaController) read(ctx context.Context, p *peer) ([]fabrics.Entry, error) {
	reader := c.reader
	reader.Get = func(cmd nvme.GetLog, buf []byte) error {
		c.source.view.intake.add(c.source, len(buf))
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
			c.peer.lacks = nvmetcp.StepOffsets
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
	return c.admin.wait(ctx, c.source.view.cfg.PollInterval)
}

func (c *rdmaController) close() {
	if c.admin != nil {
		c.admin.close()
	}
	if c.ours {
		c.source.view.disconnectKernel(c.conn)
	}
}
