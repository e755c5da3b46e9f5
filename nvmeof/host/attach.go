package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/internal/wait"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
)

// ErrNoNamespace is wrapped by the error for a path that does not show the namespace
// that was asked for.
var ErrNoNamespace = errors.New("no such namespace")

const maxPortals = 64

// AttachConfig says what [Attach] connects.
type AttachConfig struct {
	// NQN is the subsystem. It is required.
	NQN fabrics.NQN

	// Portals are its IP addresses, from 1 to 64. Port 0 means 4420. Duplicates are ignored.
	Portals []Address

	// UUID, NGUID and NSID choose the namespace. One is required, and all that are
	// set must match. As in sysfs, the NGUID stands in for a missing UUID.
	UUID, NGUID fabrics.UUID
	NSID        uint32

	// MinPaths is how many portals must lead to the namespace. The default is all.
	MinPaths int

	// Host is the identity, as in [Config].
	Host fabrics.Host

	// Options are the settings for each new connection. The Link and LocalAddr of a portal
	// override those in Options.
	Options Options

	// DialContext makes the TCP connections that find out which portals answer. Set
	// it if this process is not on the network that the kernel connects from.
	DialContext func(ctx context.Context, network, address string) (net.Conn, error)
}

// An Attachment is the result of [Attach].
type Attachment struct {
	// Namespace is the one that was asked for. Without native multipath it is that of
	// the oldest path, and Paths has the devices of the others.
	Namespace

	// Paths has the result for each portal, in order, also if Attach fails.
	Paths []PathResult
}

// A PathResult is the outcome for one portal.
type PathResult struct {
	Portal     Address
	Controller Controller // zero if there is none
	Adopted    bool       // the controller was there already
	Err        error      `json:"-"` // why the path does not lead to the namespace, or nil
}

// Attach connects a subsystem at each of its portals, with no discovery, and returns once
// the namespace has a block device. It has the same requirements as [Connect]. If ctx has
// no deadline, it takes at most 30 s.
//
// It adopts the connections that exist and makes the missing ones, so calling it again
// repairs an attachment. Any number of calls of Attach and [Detach] may run at once, in
// any processes that share /dev, and may be killed at any time.
//
// The kernel connects one path at a time, so Attach gives it only the portals that answer a
// probe. Once there are enough paths, it waits half a second for the others. It tries an
// RDMA portal that does not answer the probe only if it needs that path.
//
// If it fails, it ends the connections that it made, unless their devices are in use.
// It keeps the last quarter of its time for that, at most 2 s. The error wraps those
// of the paths.
func Attach(ctx context.Context, cfg AttachConfig) (Attachment, error) {
	return attach(ctx, cfg, kernelIn(ctx))
}

func attach(ctx context.Context, cfg AttachConfig, k kernel) (Attachment, error) {
	cfg.Host = hostIn(ctx, cfg.Host)
	cfg, err := cfg.resolve()
	if err != nil {
		return Attachment{}, err
	}
	ctx, cancel := withDefaultTimeout(ctx)
	defer cancel()
	deadline, _ := ctx.Deadline()
	work, stop := context.WithDeadline(ctx, deadline.Add(-min(time.Until(deadline)/4, 2*time.Second)))
	defer stop()

	a := newAttacher(cfg, k)
	a.links.System = system.From(ctx)
	err = a.run(work)
	stop()
	a.probing.Wait()
	result, failed := a.result(), err != nil
	var grace time.Duration
	if ctx.Err() != nil {
		grace = min(closeGrace, time.Until(deadline))
	}
	_, left := wait.Abandonable(ctx, grace, func() (struct{}, error) { return struct{}{}, a.finish(failed) }, nil)
	if !failed {
		return result, nil
	}
	result.Namespace = Namespace{}
	for i, p := range result.Paths {
		if p.Err != nil {
			err = fmt.Errorf("%w; %v: %w", err, p.Portal.Addr, p.Err)
		}
		if !p.Adopted && left == nil {
			result.Paths[i].Controller = Controller{}
		}
	}
	if left != nil {
		err = fmt.Errorf("%w; a connection may remain: %w", err, left)
	}
	return result, fmt.Errorf("host: attaching %q: %w", cfg.NQN, err)
}

// resolve returns a checked copy of c with its defaults filled in.
func (c AttachConfig) resolve() (_ AttachConfig, err error) {
	switch {
	case c.NQN == "" || c.NQN == fabrics.DiscoveryNQN:
		return c, fmt.Errorf("%w NQN %q: must name a subsystem that has namespaces", fabrics.ErrInvalid, c.NQN)
	case c.UUID.IsZero() && c.NGUID.IsZero() && c.NSID == 0:
		return c, fmt.Errorf("%w configuration: choose a namespace by UUID, NGUID or NSID", fabrics.ErrInvalid)
	case len(c.Portals) == 0 || len(c.Portals) > maxPortals:
		return c, fmt.Errorf("%w configuration: it has %d portals, and needs from 1 to %d", fabrics.ErrInvalid, len(c.Portals), maxPortals)
	}
	if c.Host, err = resolveHost(c.Host); err != nil {
		return c, err
	}
	var portals []Address
	for _, p := range c.Portals {
		if p.Name != "" || p.NQN != "" && p.NQN != c.NQN {
			return c, fmt.Errorf("%w portal: it takes an IP address, and no host name or other NQN", fabrics.ErrInvalid)
		}
		p.NQN = c.NQN
		if p, err = p.resolve(fabrics.IOPort); err != nil {
			return c, fmt.Errorf("portal: %w", err)
		}
		if _, err := p.bind(c.Options).encode(c.Host, p.place()); err != nil {
			return c, err
		}
		if !slices.ContainsFunc(portals, func(q Address) bool { return q.place() == p.place() && q.binding() == p.binding() }) {
			portals = append(portals, p)
		}
	}
	if c.MinPaths < 0 || c.MinPaths > len(portals) {
		return c, fmt.Errorf("%w minimum of %d paths: there are %d portals", fabrics.ErrInvalid, c.MinPaths, len(portals))
	}
	c.Portals, c.MinPaths = portals, cmp.Or(c.MinPaths, len(portals))
	return c, nil
}

// chooses reports whether ns is the namespace that c asks for.
func (c AttachConfig) chooses(ns Namespace) bool {
	return (c.UUID.IsZero() || c.UUID == cmp.Or(ns.UUID, ns.NGUID)) &&
		(c.NGUID.IsZero() || c.NGUID == ns.NGUID) &&
		(c.NSID == 0 || c.NSID == ns.ID)
}
