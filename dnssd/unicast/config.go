package unicast

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/identity"
)

// Config configures a [Client]. The zero value uses the system's servers and
// search domain, and does not sign updates.
type Config struct {
	// Servers are asked in turn, beginning with the last that answered. After
	// 300 ms of silence the next is asked too. Each is "host:port", or a host
	// alone for port 53. Empty means those of /etc/resolv.conf, followed as it
	// changes.
	Servers []string

	// Domain is where services are browsed for and published. It is required with
	// Servers, and otherwise defaults to the system's first search domain.
	Domain dnssd.Name

	// Key signs updates, whose replies must then be signed with it too. KeyFile
	// names a file to read it from instead, with [ReadKey].
	//
	// A publisher also signs the queries that check its records, so BIND may choose
	// a view by the key. A server that does not take the key for queries is asked
	// without it. Browses are not signed, so the view that hosts get must hold the
	// records.
	Key     *Key
	KeyFile string

	// Zone is the zone that holds Domain, and Primary is the server that takes
	// its updates, in the form of Servers. By default the zone's SOA record tells
	// both. One of Servers that holds the zone is then tried first, and is passed
	// over after a refusal, SERVFAIL or silence.
	Zone    dnssd.Name
	Primary string

	// Host is the host label of services that have no Host of their own. The
	// default is made from the machine's name and id and the instance name.
	// Package nvmeof gives every controller a Host, so set the controller's too.
	Host string

	// Owner tells this device's names from those of others. It must be the same
	// after a restart, and differ between devices: a serial number is good. The
	// default is made from Host and the machine's id, or else its name.
	//
	// A second program with the same owner looks like a restart. If it publishes
	// the same instance name there is no conflict: the two overwrite each other
	// once a TTL and log a warning. When one exits, the name is gone until the
	// other's next check. So give each its own Owner or Host.
	Owner string

	// Links names the links whose addresses are published for a service that has
	// no Addrs. Empty means the service's own Links, or without those every link.
	// Only a link that is up counts. A change is published within 2 seconds.
	Links []string

	// AllowLocal publishes loopback and link-local addresses too.
	AllowLocal bool

	// TTL is the lifetime of published records in caches, and also how often the
	// client checks that the server still has them. The default is 30 seconds.
	TTL time.Duration

	// Lease, if not zero, asks the server to drop the records unless they are
	// refreshed within that time (RFC 9664). It is at least 30 seconds, and the
	// RFC advises 30 minutes or more. The client's first update then waits for a
	// random time of up to 3 seconds (§4.2), and it refreshes the lease at 80 to
	// 85 % of the time granted. BIND and Knot accept a lease but do not enforce it.
	Lease time.Duration

	// MinPoll and MaxPoll bound the time after which a browse asks again for a
	// record, which is its TTL and up to a tenth more, at random. The defaults
	// are 5 seconds and one minute.
	MinPoll, MaxPoll time.Duration

	// Timeout bounds one exchange with one server, retransmissions included. The
	// default is 8 seconds, since a discovery proxy takes 6 to say "none"
	// (RFC 8766 §5.6).
	Timeout time.Duration

	// DialContext opens a "udp" or "tcp" connection to a server, from a chosen
	// source address or VRF for example. The default is that of a zero [net.Dialer].
	DialContext func(ctx context.Context, network, address string) (net.Conn, error)

	// Logger gets changes and failures. Nil means silence.
	Logger *slog.Logger
}

// complete checks cfg and fills in its defaults, but for those of the system.
func (cfg *Config) complete() (err error) {
	cfg.Servers, cfg.Links = slices.Clone(cfg.Servers), slices.Clone(cfg.Links)
	for i, s := range cfg.Servers {
		if cfg.Servers[i], err = serverAddr(s); err != nil {
			return err
		}
	}
	if cfg.Primary != "" {
		if cfg.Primary, err = serverAddr(cfg.Primary); err != nil {
			return err
		}
	}
	if cfg.Host != "" {
		if err := checkHostLabel(cfg.Host); err != nil {
			return err
		}
	}
	cfg.Owner = cmp.Or(cfg.Owner, identity.Machine()+strings.ToLower(cfg.Host))
	cfg.TTL = cmp.Or(cfg.TTL, 30*time.Second)
	cfg.MinPoll = cmp.Or(cfg.MinPoll, min(5*time.Second, cmp.Or(cfg.MaxPoll, time.Hour)))
	cfg.MaxPoll = cmp.Or(cfg.MaxPoll, max(time.Minute, cfg.MinPoll))
	cfg.Timeout = cmp.Or(cfg.Timeout, 8*time.Second)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	if cfg.DialContext == nil {
		cfg.DialContext = new(net.Dialer).DialContext
	}

	const longest = math.MaxInt32 * time.Second // RFC 2181 §8
	switch {
	case len(cfg.Servers) > 0 && cfg.Domain.IsZero():
		return fmt.Errorf("%w DNS server %s without a domain: give the domain that holds the services", dnssd.ErrInvalid, cfg.Servers[0])
	case cfg.TTL < time.Second || cfg.TTL > longest:
		return fmt.Errorf("%w TTL %v: give 1 to %d seconds", dnssd.ErrInvalid, cfg.TTL, math.MaxInt32)
	case cfg.Lease != 0 && (cfg.Lease < 30*time.Second || cfg.Lease > longest):
		return fmt.Errorf("%w Lease %v: give 30 to %d seconds (RFC 9664 §8)", dnssd.ErrInvalid, cfg.Lease, math.MaxInt32)
	case cfg.MinPoll < 0 || cfg.MaxPoll < cfg.MinPoll:
		return fmt.Errorf("%w MinPoll %v and MaxPoll %v: they must be positive and in that order", dnssd.ErrInvalid, cfg.MinPoll, cfg.MaxPoll)
	case cfg.Timeout < 0:
		return fmt.Errorf("%w Timeout %v: it must be positive", dnssd.ErrInvalid, cfg.Timeout)
	case cfg.Key != nil && cfg.KeyFile != "":
		return fmt.Errorf("%w Key together with KeyFile: give one of them", dnssd.ErrInvalid)
	case cfg.Key != nil && cfg.Key.mac == nil:
		return fmt.Errorf("%w: it is empty; use NewKey, ParseKey or ReadKey", ErrInvalidKey)
	case cfg.KeyFile != "":
		cfg.Key, err = ReadKey(cfg.KeyFile)
	}
	return err
}

var (
	hostLabel  = regexp.MustCompile(`^[0-9A-Za-z]([0-9A-Za-z-]{0,61}[0-9A-Za-z])?$`)
	serverName = regexp.MustCompile(`^[\w.-]*[A-Za-z][\w.-]*$`)
)

// checkHostLabel applies the rule that servers apply to the name of an address.
func checkHostLabel(label string) error {
	if !hostLabel.MatchString(label) {
		return fmt.Errorf("%w host label %q: in DNS it is 1 to 63 letters, digits and hyphens, with no hyphen at either end (RFC 1123 §2.1)", dnssd.ErrInvalid, label)
	}
	return nil
}

// serverAddr returns the address of a server as "host:port".
func serverAddr(s string) (string, error) {
	host, port, err := net.SplitHostPort(s)
	if err != nil {
		host, port = strings.TrimSuffix(strings.TrimPrefix(s, "["), "]"), "53"
	}
	_, addrErr := netip.ParseAddr(host)
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 || addrErr != nil && !serverName.MatchString(host) {
		return "", fmt.Errorf("%w DNS server %q: give HOST or HOST:PORT, such as 192.0.2.53 or [2001:db8::53]:53", dnssd.ErrInvalid, s)
	}
	return net.JoinHostPort(host, port), nil
}
