package proxy

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"regexp"
	"slices"

	"github.com/nvmfkit/nvmfkit/dnssd"
	"github.com/nvmfkit/nvmfkit/internal/identity"
)

// A Source has the multicast DNS records of a link, as an mdns.Node does. Its
// methods are called concurrently. If it is also a [dnssd.Browser], the proxy
// uses that to keep lists of instances complete.
type Source interface {
	// Cached returns the records that are known, with the TTLs that they have
	// left. It sends nothing.
	Cached(name dnssd.Name, t dnssd.RecordType) []dnssd.Record

	// Lookup asks the link, at once and again after 1 and 3 seconds, and returns
	// with the first answer, or for PTR records those that come soon. For a denial
	// it returns no records and no error. It fails when ctx is done.
	Lookup(ctx context.Context, name dnssd.Name, t dnssd.RecordType) ([]dnssd.Record, error)
}

// Config configures a [Server]. Only Zone is required.
type Config struct {
	// Zone stands for "local" on the link. It may hold any text, such as
	// "Rack 1.example.com" (RFC 8766 §5.1).
	Zone dnssd.Name

	// HostZone is a second such zone, for host names, with only letters, digits
	// and hyphens (§5.3). The default is Zone.
	HostZone dnssd.Name

	// ReverseZones, under in-addr.arpa or ip6.arpa, are asked for on the link as
	// they are (§5.4).
	ReverseZones []dnssd.Name

	// NameServers are the host names of the link's proxies, this one first. They
	// are the zones' NS records, and must lie outside the zones (§6.2). The default
	// is this machine's name in the domain above Zone.
	NameServers []dnssd.Name

	// Mailbox is the administrator's address as a name, for the SOA record. The
	// default is "hostmaster" in the domain of the first of NameServers.
	Mailbox dnssd.Name

	// Clients are the networks that may ask. Empty means all.
	Clients []netip.Prefix

	// AllowLocal passes on link-local and loopback addresses, and the services
	// that have no others (§5.5.2). Without it, only a client on this machine's
	// loopback gets loopback addresses, and none gets link-local ones. Private and
	// unique local addresses always pass: use Clients to keep other realms out.
	AllowLocal bool

	// QueryRate limits the multicast queries that clients can cause, in a second
	// and in a burst. The default is 20. A question that needs one more gets
	// SERVFAIL, while the cache still answers others.
	//
	// A query is one packet for each IP version, and §9.3 advises 20 packets for
	// Wi-Fi, so give 10 there if the link has both. Ethernet bears more.
	QueryRate int

	// Logger gets failures, and at level Debug each question. Nil means silence.
	Logger *slog.Logger
}

var (
	local   = dnssd.MustParseName("local")
	inAddr  = dnssd.MustParseName("in-addr.arpa")
	ip6Arpa = dnssd.MustParseName("ip6.arpa")

	ldh = regexp.MustCompile(`^[a-zA-Z0-9-]+$`)
)

// complete checks cfg and fills in its defaults.
func (cfg *Config) complete() (err error) {
	cfg.ReverseZones, cfg.NameServers, cfg.Clients = slices.Clone(cfg.ReverseZones), slices.Clone(cfg.NameServers), slices.Clone(cfg.Clients)
	cfg.HostZone = cmp.Or(cfg.HostZone, cfg.Zone)
	cfg.QueryRate = cmp.Or(cfg.QueryRate, 20)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	if cfg.Zone.IsZero() || cfg.Zone.Within(local) || cfg.HostZone.Within(local) {
		return fmt.Errorf("%w zone %v: give the domain that is delegated to the proxy, such as rack1.example.com", dnssd.ErrInvalid, cfg.Zone)
	}
	if !cfg.HostZone.Equal(cfg.Zone) && slices.ContainsFunc(cfg.HostZone.Labels(), func(l string) bool { return !ldh.MatchString(l) }) {
		return fmt.Errorf("%w HostZone %v: use only letters, digits and hyphens (RFC 8766 §5.3)", dnssd.ErrInvalid, cfg.HostZone)
	}
	if cfg.QueryRate < 0 {
		return fmt.Errorf("%w QueryRate %d: it must be positive", dnssd.ErrInvalid, cfg.QueryRate)
	}
	for _, z := range cfg.ReverseZones {
		if !z.Within(inAddr) && !z.Within(ip6Arpa) {
			return fmt.Errorf("%w reverse zone %v: it must be under %v or %v", dnssd.ErrInvalid, z, inAddr, ip6Arpa)
		}
	}
	if len(cfg.NameServers) == 0 {
		label, parent := cfg.Zone.Cut()
		ns, err := parent.Child(identity.Hostname())
		if err != nil || !cfg.zoneOf(ns).IsZero() { // the zone may be named after this machine
			if ns, err = parent.Child("ns-" + label[:min(len(label), 60)]); err != nil {
				return err
			}
		}
		cfg.NameServers = []dnssd.Name{ns}
	}
	for _, ns := range cfg.NameServers {
		if ns.IsZero() || !cfg.zoneOf(ns).IsZero() {
			return fmt.Errorf("%w name server %v: its name must lie outside the proxy's zones (RFC 8766 §6.2)", dnssd.ErrInvalid, ns)
		}
	}
	if cfg.Mailbox.IsZero() {
		_, parent := cfg.NameServers[0].Cut()
		cfg.Mailbox, err = parent.Child("hostmaster")
	}
	return err
}

// zoneOf returns the deepest of the zones that holds name, or zero.
func (cfg *Config) zoneOf(name dnssd.Name) (zone dnssd.Name) {
	for _, z := range append([]dnssd.Name{cfg.Zone, cfg.HostZone}, cfg.ReverseZones...) {
		if name.Within(z) && z.Within(zone) {
			zone = z
		}
	}
	return zone
}

func (cfg *Config) allows(client netip.Addr) bool {
	return len(cfg.Clients) == 0 || slices.ContainsFunc(cfg.Clients, func(p netip.Prefix) bool { return p.Contains(client) })
}
