package host

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/identity"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/dial"
	"github.com/nvmfkit/nvmfkit/nvmeof/nvmetcp"
)

const commandTimeout = 10 * time.Second

// A tcpController is read with our own client. One that cannot keep a
// connection gets a new one for each read.
type tcpController struct {
	source     *source
	link       string
	addr       netip.AddrPort
	nqn        fabrics.NQN
	client     *nvmetcp.Client // nil between polls
	registered bool
}

// dialTCP keeps the first address that turns out to be a discovery controller.
func (s *source) dialTCP(ctx context.Context, l lead) (controller, error) {
	return dial.Race(ctx, l.addrs, func(ctx context.Context, addr netip.AddrPort) (controller, error) {
		c := &tcpController{source: s, link: l.link, addr: addr, nqn: l.nqn}
		return c, c.connect(ctx)
	}, controller.close)
}

func (c *tcpController) connect(ctx context.Context) (err error) {
	cfg := nvmetcp.ClientConfig{
		Host:        c.source.view.cfg.Host,
		NQN:         c.nqn,
		Timeout:     commandTimeout,
		MaxLogSize:  maxLogSize,
		DialContext: c.dialCounted,
	}
	c.client, err = nvmetcp.Dial(ctx, c.addr, cfg)
	if _, refused := errors.AsType[*nvmetcp.StatusError](err); refused && c.nqn != fabrics.DiscoveryNQN {
		// The name may be out of date, but every controller takes this one.
		cfg.NQN = fabrics.DiscoveryNQN
		c.client, err = nvmetcp.Dial(ctx, c.addr, cfg)
	}
	c.registered = false
	return err
}

func (c *tcpController) dialCounted(ctx context.Context, network, address string) (conn net.Conn, err error) {
	if v := c.source.view; v.cfg.DialContext != nil {
		conn, err = v.cfg.DialContext(ctx, network, address)
	} else {
		conn, err = v.links.Dial(ctx, c.link, address)
	}
	if err != nil {
		return nil, err
	}
	return countedConn{conn, c.source}, nil
}

func (c *tcpController) read(ctx context.Context, p *peer) ([]fabrics.Entry, error) {
	if c.client == nil {
		if err := c.connect(ctx); err != nil {
			return nil, err
		}
	}
	info := c.client.Controller()
	if !c.registered && info.Role != fabrics.NoRole && !c.source.view.cfg.NoRegister {
		c.register(ctx) // First, since a CDC may show a registered host more.
	}
	log, err := c.client.ReadLog(ctx, nvmetcp.LogOptions{})
	if err != nil {
		return nil, err
	}
	c.source.view.noteSkipped(c.addr, log.Skipped)
	*p = peer{c.addr, info.NQN, info.Role, info.Persistent, c.registered}
	if !info.Persistent {
		c.close()
	}
	return log.Entries, nil
}

// register is a courtesy that a controller may decline (§8.3.2.1).
func (c *tcpController) register(ctx context.Context) {
	name := strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, identity.Hostname())
	entry := fabrics.HostEntry{Host: c.source.view.cfg.Host, Transport: fabrics.TCP, Addr: c.client.LocalAddr().Addr(), Label: name}
	err := c.client.Register(ctx, nvmetcp.Registration{Hosts: []fabrics.HostEntry{entry}, Name: name})
	if c.registered = err == nil; err != nil {
		c.source.view.cfg.Logger.Debug("registration declined", "addr", c.addr, "err", err)
	}
}

func (c *tcpController) wait(ctx context.Context) error {
	if c.client == nil {
		sleep(ctx, c.source.view.cfg.PollInterval)
		return ctx.Err()
	}
	for ev, err := range c.client.Watch(ctx) {
		if err != nil || ev.Kind == nvmetcp.LogChanged {
			return err
		}
	}
	return ctx.Err()
}

func (c *tcpController) close() {
	if c.client != nil {
		c.client.Close()
		c.client = nil
	}
}

func (v *View) noteSkipped(addr netip.AddrPort, skipped []error) {
	if len(skipped) > 0 {
		v.cfg.Logger.Debug("log entries skipped", "addr", addr, "count", len(skipped), "first", skipped[0])
	}
}
