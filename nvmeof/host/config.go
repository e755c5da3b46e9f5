package host

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/tlspsk"
	"github.com/nvmfkit/nvmfkit/nvmeof"
	"github.com/nvmfkit/nvmfkit/nvmeof/fabrics"
	"github.com/nvmfkit/nvmfkit/nvmeof/internal/system"
)

// Config configures a [View]. The zero value gives one that stays empty.
type Config struct {
	// Browsers find discovery controllers, such as an mdns.Node and a DNS
	// server. They stay open when the view is closed.
	Browsers []dnssd.Browser

	// Links limits browsing to the named links. Empty means every link. A DNS
	// server has no link, and is browsed regardless. A name that a browser refuses
	// stops that browser, as [View.Watch] reports; mdns.Config.Links is checked sooner.
	Links []string

	// Accept says which advertised controllers to contact. It may be called
	// from several goroutines at once. Nil accepts all.
	Accept func(nvmeof.Event) bool

	// AllowDial is asked about each address before a controller is contacted there,
	// whatever its origin, so it can also limit referrals to a subnet. It may be called
	// from several goroutines at once. Nil allows all.
	AllowDial func(Source) bool

	// Static lists discovery controllers that need no advertisement.
	Static []Address

	// Host is the identity for discovery and for I/O. A missing ID is derived from the NQN,
	// and the reverse. The default is [LocalIdentity]. A recent Linux refuses to connect
	// with an NQN that it knows under another ID, or the reverse.
	Host fabrics.Host

	// Credentials, TLSKeys and TLSOptional secure the connections to discovery
	// controllers, as in [nvmetcp.ClientConfig]. The subsystem that the hooks are asked
	// about is the name that a controller advertises, which anyone can choose. If there
	// is no TLS key for it, the view asks for the well-known name instead.
	//
	// Over RDMA the kernel gets the secrets for the well-known name, and authenticates
	// only if it is asked. RDMA has no TLS, so with TLSKeys it needs TLSOptional.
	Credentials fabrics.CredentialsFunc
	TLSKeys     fabrics.PSKFunc
	TLSOptional bool

	// NoRegister keeps the host from registering with the TCP controllers that
	// call themselves a DDC or CDC.
	NoRegister bool

	// NoReferrals ignores referrals. Otherwise they are followed 8 deep.
	NoReferrals bool

	// PollInterval is how often the view reads the log of a controller that does not report
	// changes, or has not reported one yet. The default is 30 s.
	PollInterval time.Duration

	// Linger is how long a controller is still followed, and its last log
	// kept, after its advertisement has gone. The default is 5 minutes; a
	// negative value means not at all.
	Linger time.Duration

	// MaxSources bounds the controllers that are followed. The default is 256.
	// See [View] for which take precedence.
	MaxSources int

	// MaxPaths bounds the log entries that are kept, and so the paths. An entry counts once
	// for each [Source] that lists it, and up to 12 times if it has many attributes. A log
	// that does not fit is left out whole, and its controller counts as unreachable, so
	// nothing is pruned. The default is 65,536.
	MaxPaths int

	// DialContext makes the TCP connections to discovery controllers, from several
	// goroutines at once. By default the routes decide, unless several links share the
	// controller's subnet: then it is reached on the one where it was discovered. A
	// DialContext is not told that link, so leave it nil if two fabrics share a subnet.
	DialContext func(ctx context.Context, network, address string) (net.Conn, error)

	// LookupNetIP finds the addresses of an [Address.Name]. The default is the method
	// of [net.DefaultResolver].
	LookupNetIP func(ctx context.Context, network, host string) ([]netip.Addr, error)

	// Logger is told of controllers and their failures. Nil is silent.
	Logger *slog.Logger
}

// resolve returns a checked copy of c with its defaults filled in.
func (c Config) resolve(ctx context.Context) (Config, error) {
	if c.PollInterval < 0 || c.MaxSources < 0 || c.MaxPaths < 0 {
		return c, fmt.Errorf("%w configuration: PollInterval, MaxSources and MaxPaths must not be negative", fabrics.ErrInvalid)
	}
	if slices.Contains(c.Browsers, nil) {
		return c, fmt.Errorf("%w configuration: a browser is nil", fabrics.ErrInvalid)
	}
	if err := system.CheckParts(system.From(ctx), c.Browsers); err != nil {
		return c, err
	}
	if err := tlspsk.Check(); err != nil && c.TLSKeys != nil && !c.TLSOptional {
		return c, fmt.Errorf("TLSKeys: %w", err)
	}
	c.PollInterval = cmp.Or(c.PollInterval, 30*time.Second)
	c.Linger = cmp.Or(c.Linger, 5*time.Minute)
	c.MaxSources = cmp.Or(c.MaxSources, 256)
	c.MaxPaths = cmp.Or(c.MaxPaths, 1<<16)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	c.Links, c.Static = slices.Clone(c.Links), slices.Clone(c.Static)
	for i, a := range c.Static {
		var err error
		if c.Static[i], err = a.resolve(fabrics.DiscoveryPort); err != nil {
			return c, fmt.Errorf("static address: %w", err)
		}
	}
	if c.LookupNetIP == nil {
		c.LookupNetIP = system.From(ctx).LookupNetIP
	}
	var err error
	c.Host, err = resolveHost(hostIn(ctx, c.Host))
	return c, err
}
