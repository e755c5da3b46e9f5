package host

import (
	"context"
	"errors"
	"hash/maphash"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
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

	generation uint64        // of the last log
	lacks      nvmetcp.Steps // when that was read
	notified   bool          // an event asked for the next read
	proven     bool          // an event on this connection has led to a new log
	content    uint64        // a digest of the paths in the last log
	polled     bool          // a poll asked for the next read
	missed     bool          // the last change came without an event
}

// dialTCP keeps the first address that turns out to be a discovery controller.
func (s *source) dialTCP(ctx context.Context, params connParams) (controller, error) {
	return dial.Race(ctx, params.addrs, func(ctx context.Context, addr netip.AddrPort) (controller, error) {
		c := &tcpController{source: s, link: params.link, addr: addr, nqn: params.nqn}
		return c, c.connect(ctx)
	}, controller.close)
}

func (c *tcpController) connect(ctx context.Context) (err error) {
	cfg := nvmetcp.ClientConfig{
		Host:        c.source.view.cfg.Host,
		NQN:         c.nqn,
		Credentials: c.source.view.cfg.Credentials,
		TLSKeys:     c.source.view.cfg.TLSKeys,
		TLSOptional: c.source.view.cfg.TLSOptional,
		Timeout:     commandTimeout,
		Memory:      &c.source.memory,
		DialContext: c.dialCounted,
	}
	c.client, err = nvmetcp.Dial(ctx, c.addr, cfg)
	if cfg, ok := wellKnown(ctx, cfg, c.addr, err); ok {
		c.client, err = nvmetcp.Dial(ctx, c.addr, cfg)
	}
	c.registered, c.notified, c.proven = false, false, false
	return err
}

// wellKnown returns the settings for a second try after err, if one is due. The name may
// be out of date or have no TLS key, but every controller takes the well-known one. The
// second try demands all the proof that the first did.
func wellKnown(ctx context.Context, cfg nvmetcp.ClientConfig, addr netip.AddrPort, err error) (_ nvmetcp.ClientConfig, ok bool) {
	_, refused := errors.AsType[*nvmetcp.StatusError](err)
	keyless := cfg.TLSKeys != nil && errors.Is(err, fabrics.ErrNoSecret)
	if !refused && !keyless || cfg.NQN == fabrics.DiscoveryNQN || errors.Is(err, fabrics.ErrAuthentication) {
		return cfg, false
	}
	first := fabrics.Association{Host: cfg.Host.NQN, Subsystem: cfg.NQN, Remote: addr}
	if cfg.TLSKeys != nil && cfg.TLSOptional {
		keys, err := cfg.TLSKeys(ctx, first)
		cfg.TLSOptional = err == nil && len(keys) == 0
	}
	if lookUp := cfg.Credentials; lookUp != nil {
		cfg.Credentials = func(ctx context.Context, a fabrics.Association) (fabrics.Credentials, error) {
			if c, err := lookUp(ctx, first); err != nil || !c.Host.IsZero() {
				return c, err
			}
			return lookUp(ctx, a)
		}
	}
	cfg.NQN = fabrics.DiscoveryNQN
	return cfg, true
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
	if !c.registered && c.client.Controller().Role != fabrics.NoRole && !c.source.view.cfg.NoRegister {
		c.register(ctx) // First, since a CDC may show a registered host more.
	}
	log, err := c.client.ReadLog(ctx, nvmetcp.LogOptions{})
	if err != nil {
		return nil, err
	}
	info, lacks := c.client.Controller(), c.lacking()
	if c.notified && !c.proven {
		// An event with no new log may mean that the controller serves the one that
		// it had when the connection began. At a CDC it means that the log changed
		// while our read was held back.
		if c.proven = log.Generation != c.generation; !c.proven && info.Role != fabrics.CDC {
			c.close()
			return c.read(ctx, p)
		}
	}
	// A CDC's generation also counts changes that this host cannot see.
	content := digest(log.Entries)
	c.missed = c.missed || c.polled && content != c.content
	c.generation, c.content, c.lacks, c.notified, c.polled = log.Generation, content, lacks, false, false
	c.source.view.noteSkipped(c.addr, log.Skipped)
	*p = peer{c.addr, info.NQN, info.Role, info.Persistent && lacks&nvmetcp.StepKeepAlive == 0, c.registered, lacks, info.Proof}
	if c.missed {
		p.lacks |= nvmetcp.StepEvents
	}
	if !p.persistent {
		c.close()
	}
	return log.Entries, nil
}

var digestSeed = maphash.MakeSeed()

// digest is the same for logs that list the same paths.
func digest(log []fabrics.Entry) (sum uint64) {
	for _, e := range log {
		sum += maphash.Comparable(digestSeed, Path{Entry: e}.ID())
	}
	return sum
}

// lacking returns the steps that the client does without and a view has a use for.
func (c *tcpController) lacking() nvmetcp.Steps { return c.client.Lacks() &^ nvmetcp.StepHostEvents }

// register registers the host. A controller may refuse, which does no harm (§8.3.2.1).
func (c *tcpController) register(ctx context.Context) {
	name := strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, c.source.view.links.System.Hostname())
	entry := fabrics.HostEntry{Host: c.source.view.cfg.Host, Transport: fabrics.TCP, Addr: c.client.LocalAddr().Addr(), Label: name}
	err := c.client.Register(ctx, nvmetcp.Registration{Hosts: []fabrics.HostEntry{entry}, Name: name})
	if c.registered = err == nil; err != nil {
		c.source.view.cfg.Logger.Debug("registration declined", "addr", c.addr, "err", err)
	}
}

// wait polls a persistent controller too, until an event has shown that there is no
// need: a request for events that is ignored looks like one that is outstanding.
func (c *tcpController) wait(ctx context.Context) error {
	poll := c.source.view.cfg.PollInterval
	if c.client == nil {
		return wait.Sleep(ctx, poll)
	}
	if c.proven && c.lacks == 0 {
		poll = forever
	}
	for {
		notified, err := c.awaitEvent(ctx, poll)
		if err == nil && (c.lacks&^c.lacking())&nvmetcp.StepRegister != 0 {
			c.register(ctx) // It is due another try.
		}
		lacks := c.lacking()
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case lacks&(nvmetcp.StepKeepAlive|nvmetcp.StepEvents) != 0:
			c.close() // It has to be polled after all.
			return nil
		case err != nil:
			return err
		case lacks&nvmetcp.StepSupportedLogs != 0:
			// It predates TP8010. Ceph's gateway is one, and it keeps a connection's
			// first log and generation.
			c.close()
			return nil
		case notified:
			c.notified, c.missed = true, false
			return nil
		case lacks != c.lacks: // A step is due another try.
			return nil
		case !c.proven:
			changed, err := c.client.PollLog(ctx)
			if err != nil || changed {
				c.polled = changed
				return err
			}
		}
	}
}

// awaitEvent reports whether the controller tells of a change to its log within d.
func (c *tcpController) awaitEvent(ctx context.Context, d time.Duration) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, d)
	defer cancel()
	for ev, err := range c.client.Watch(ctx) {
		if err != nil || ev.Kind == nvmetcp.LogChanged {
			return err == nil, err
		}
	}
	return false, nil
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
